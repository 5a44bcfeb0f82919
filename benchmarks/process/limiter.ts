// Prints a memory limiter's bytes a key: `limiter.js ours|peer|<kind>`. For `ours`, a bucket, it also prints how the
// heap grows with ever more clients.
import { RateLimiterMemory } from 'rate-limiter-flexible'
import { usedBytes } from './heap.js'
import { addressOf, LIMIT, LIMITERS, WINDOW_SECONDS, type LimiterKind } from './limiter-kinds.js'

const KEYS = 100_000
const name = process.argv[2] as LimiterKind | 'ours' | 'peer'

const limiter =
  name === 'peer'
    ? new RateLimiterMemory({ points: LIMIT, duration: WINDOW_SECONDS })
    : LIMITERS[name === 'ours' ? 'bucket' : name]({})
let clients = 0

async function bytesAfter(total: number): Promise<number> {
  for (; clients < total; clients++) await limiter.consume(addressOf(clients))
  return usedBytes()
}

// The first client pays for what every limiter has once.
const empty = await bytesAfter(1)
const bytesPerKey = ((await bytesAfter(KEYS)) - empty) / KEYS
const settled = (await bytesAfter(2 * KEYS)) - empty
const growth = name === 'ours' ? ((await bytesAfter(10 * KEYS)) - empty) / settled : undefined
console.log(JSON.stringify({ bytesPerKey, growth }))
