// What every integration must do. It uses node:assert, so that it also runs inside Jest and Vitest.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { createJwt } from 'fastify-ginx'

/** The routes of the shared app. `data` takes the result out of a response's body. */
export const REST = { article: (id) => `/articles/${id}`, me: '/me', stats: '/admin/stats', data: (body) => body }

export async function bearer(user) {
  const token = await createJwt({ secret: process.env.JWT_SECRET }).generateToken(user, [], '1h')
  return { authorization: `Bearer ${token}` }
}

/** A `send` for a server that listens. */
export const over = (origin) => async (path, init) => {
  const response = await fetch(origin + path, init)
  return { status: response.status, headers: Object.fromEntries(response.headers), text: await response.text() }
}

export async function eventually(find) {
  for (const deadline = Date.now() + 10_000; Date.now() < deadline; await sleep(20)) {
    const found = find()
    if (found) return found
  }
  assert.fail(`still nothing after 10 s: ${find}`)
}

export function logLines() {
  const lines = readFileSync(process.env.ACCESS_LOG, 'utf8').split('\n').slice(0, -1)
  return lines.map((line) => JSON.parse(line))
}

/** The checks by name, to be run in order. `signIn(user)` gives that user's headers. */
export function sharedChecks({ send, api = REST, signIn = bearer }) {
  const responses = []
  async function ask(path, init) {
    const response = await send(path, init)
    responses.push(response)
    return response
  }
  const as = async (user, path) => ask(path, { headers: await signIn(user) })
  const dataOf = ({ text }) => api.data(JSON.parse(text))
  const outcomes = (...seen) => seen.map(({ status, headers }) => `${status} ${headers['x-cache']}`)

  return {
    async 401() {
      assert.equal((await ask(api.me)).status, 401)
      assert.equal((await ask(api.stats)).status, 401)
    },
    async '403, also after an allowed request'() {
      assert.deepEqual(dataOf(await as('ann', api.stats)), { users: 2 })
      assert.equal((await as('bob', api.stats)).status, 403)
      assert.equal((await ask(api.stats)).status, 401)
    },
    async timeout() {
      assert.equal((await ask(api.article('slow'))).status, 408)
    },
    async 429() {
      const headers = await signIn('eve')
      let [count, response] = [0, undefined]
      // Twice the limit, since a new minute may begin.
      while (response?.status !== 429 && count++ <= 120) response = await ask(api.me, { headers })
      assert.equal(response.status, 429)
      assert.ok(count > 60 && Number(response.headers['retry-after']) > 0)
    },
    async '500, with no detail and not stored'() {
      for (let round = 0; round < 2; round++) {
        const { status, text, headers } = await ask(api.article('broken'))
        assert.deepEqual([status, headers['x-cache']], [500, 'MISS'])
        assert.doesNotMatch(text, /db\.internal/)
      }
    },
    async preflight() {
      const origin = 'https://app.example'
      const asked = { 'access-control-request-method': 'GET', 'access-control-request-headers': 'authorization' }
      const { status, headers } = await ask(api.stats, { method: 'OPTIONS', headers: { origin, ...asked } })
      assert.deepEqual([status, headers['access-control-allow-origin']], [204, origin])
    },
    async 'a shared hit'() {
      const [miss, hit] = [await ask(api.article('1')), await ask(api.article('1'))]
      assert.deepEqual(outcomes(miss, hit), ['200 MISS', '200 HIT'])
      assert.equal(dataOf(hit).id, '1')
      assert.deepEqual([hit.text, hit.headers['content-type']], [miss.text, miss.headers['content-type']])
    },
    async 'a per-user hit'() {
      const seen = [await as('ann', api.me), await as('bob', api.me), await as('ann', api.me)]
      assert.deepEqual(outcomes(...seen), ['200 MISS', '200 MISS', '200 HIT'])
      assert.deepEqual([dataOf(seen[0]).id, dataOf(seen[1]).id, seen[2].text], ['ann', 'bob', seen[0].text])
      assert.equal((await ask(api.me)).status, 401)
    },
    async 'one log line each'() {
      const idOf = ({ headers }) => headers['x-request-id']
      await eventually(() => logLines().some((line) => line.request_id === idOf(responses.at(-1))))
      const lines = logLines().filter(({ msg }) => msg === 'HTTP Request')
      for (const response of responses) {
        const own = lines.filter((line) => line.request_id === idOf(response))
        const logged = own.map(({ status, cache }) => [status, cache?.toUpperCase()])
        assert.deepEqual(logged, [[response.status, response.headers['x-cache']]])
      }
    },
  }
}
