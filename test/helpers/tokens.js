import crypto, { subtle } from 'node:crypto'
import { syncBuiltinESMExports } from 'node:module'
import { CompactSign } from 'jose'
import { createJwt, createMemoryRevocationStore } from 'fastify-ginx'
import { createTestClock } from 'fastify-ginx/testing'

export const SECRET = 'a secret for tests, long enough for every HMAC algorithm there is'
/** Where the clock of `createService` starts, in Unix seconds. */
export const START = 1_800_000_000

/** A token service on a test clock that closes with the test. It uses `SECRET` unless `options` has other keys. */
export function createService(t, options = {}) {
  const clock = options.clock ?? createTestClock(START * 1000)
  const jwt = createJwt({ ...(!options.keys && !options.jwks && { secret: SECRET }), ...options, clock })
  t.teardown(jwt.close)
  return { jwt, clock }
}

/** Signs any payload, as another issuer would. Text is signed as it is. */
export function sign(payload, header = {}, key = Buffer.from(SECRET)) {
  const text = typeof payload === 'string' ? payload : JSON.stringify({ sub: 'ann', exp: START + 3600, ...payload })
  return new CompactSign(Buffer.from(text)).setProtectedHeader({ alg: 'HS256', ...header }).sign(key)
}

/** `'ok'`, or the error's code without `GINX_JWT_`. */
export function outcome(promise) {
  return promise.then(
    () => 'ok',
    (error) => error.code?.replace('GINX_JWT_', '') ?? error,
  )
}

/** A memory store that answers with promises, each after awaiting `before(method)`. */
export function createAsyncStore(clock, before = () => {}) {
  const store = createMemoryRevocationStore({ clock })
  const delay = (method) => [method, async (...args) => (await before(method), store[method](...args))]
  return Object.fromEntries(['isRevoked', 'isTokenRevoked', 'revokeToken', 'revokeUser', 'stamp'].map(delay))
}

/** Counts the calls of a Web Crypto method until the test ends. `verify` includes its synchronous counterparts. */
export function countCrypto(t, method) {
  const counter = { calls: 0 }
  const count = (owner, name) => {
    const original = owner[name]
    owner[name] = (...args) => (counter.calls++, original.apply(owner, args))
    syncBuiltinESMExports()
    t.teardown(() => ((owner[name] = original), syncBuiltinESMExports()))
  }
  count(subtle, method)
  if (method === 'verify') for (const name of ['verify', 'createHmac']) count(crypto, name)
  return counter
}
