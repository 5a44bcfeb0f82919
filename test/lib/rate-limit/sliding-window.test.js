import fc from 'fast-check'
import { createMemoryRateLimitStore } from 'fastify-ginx'
import t from 'tap'

const START = 1_700_000_000_000
const rule = { kind: 'window', scope: 's', limit: 10, length: 60_000, boundaries: [0], mode: 'sliding' }

t.test('against an exact log: never over the limit, and a charge counts at most an eighth too long', async (t) => {
  const steps = fc.array(fc.record({ pause: fc.nat(300), cost: fc.constantFrom(0.5, 1, 1, 2) }), { minLength: 60 })
  const property = fc.property(fc.constantFrom(7, 100, 997, 1000), fc.integer({ min: 2, max: 30 }), steps, check)
  t.doesNotThrow(() => fc.assert(property, { seed: 15, numRuns: 400 }))

  function check(length, limit, steps) {
    const store = createMemoryRateLimitStore()
    const take = (cost, now) => store.take({ ...rule, length, limit }, 'k', cost, now)
    const log = []
    let now = START
    const spentIn = (span) => log.reduce((sum, { time, cost }) => (time > now - span ? sum + cost : sum), 0)
    return steps.every(({ pause, cost }) => {
      const { allowed, delay } = take(cost, (now += Math.floor((pause * length) / 1000)))
      if (!allowed) {
        if (spentIn(length * 1.125) + cost <= limit) return false
        // The told delay is exact.
        if (take(cost, now + delay - 1).allowed || !take(cost, (now += delay)).allowed) return false
      }
      log.push({ time: now, cost })
      return spentIn(length) <= limit
    })
  }
})

t.test('growsAt is when one more unit is back', async (t) => {
  const store = createMemoryRateLimitStore()
  store.take(rule, 'k', 1, START)
  const { growsAt, resetAt } = store.take(rule, 'k', 4, START + 30_000)
  const left = (now) => store.take(rule, 'k', 0, now).remaining
  t.strictSame([growsAt - 1, growsAt, resetAt - 1, resetAt].map(left), [5, 6, 6, 10])
})

t.test('a clock that steps back neither frees nor freezes a window of any length', async (t) => {
  for (const mode of ['anchored', 'sliding']) {
    const store = createMemoryRateLimitStore()
    const take = (cost, now) => store.take({ ...rule, mode }, 'k', cost, now).allowed
    t.strictSame([take(10, START), take(1, 0), take(1, 59_999), take(1, 60_000)], [true, false, false, true], mode)
  }
})
