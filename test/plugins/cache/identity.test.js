import t from 'tap'
import { SignJWT } from 'jose'
import { apiKey, auth, createApiKey, createJwt, createMemoryCacheStore, setUser } from 'fastify-ginx'
import { setup, versioned } from './setup.js'

const secret = 'a secret of more than thirty-two bytes'
let serial = 0

/** A header with a token whose id and times are its own. */
async function bearer(claims, idClaim = 'jti') {
  const now = Math.floor(Date.now() / 1000) - ++serial
  const all = { sub: 'ann', [idClaim]: `t${serial}`, iat: now, nbf: now, exp: now + 3600, ...claims }
  const token = await new SignJWT(all).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secret))
  return { authorization: `Bearer ${token}` }
}

const behindAuth = (t, jwtOptions, options) =>
  setup(t, versioned(), {
    perUser: true,
    before: (chain) => chain.use(auth({ jwt: createJwt({ secret, ...jwtOptions }) })),
    ...options,
  })

/** `ask(user)` makes a request as that user. */
async function asUsers(t, options) {
  let current
  const before = (chain) => chain.use(async (request) => setUser(request, { id: 'ann', ...current }))
  const { see } = await setup(t, versioned(), { perUser: true, before, ...options })
  return (user) => ((current = user), see())
}

t.test("one user's tokens share an entry only if their lasting claims are equal", async (t) => {
  const { see } = await behindAuth(t)
  const claimSets = [
    {},
    { org: 'a' },
    { org: 'b' },
    { org: 1 },
    { org: '1' },
    { org: null },
    { org: ['a'] },
    { org: { id: 'a', exp: 1 } },
    { org: { id: 'a', exp: 2 } },
    { org: { toJSON: 'a' } },
    { scope: 'read' },
    { scope: 'read write' },
    { aud: 'other' },
    JSON.parse('{"org":{"__proto__":{"a":1}}}'),
    JSON.parse('{"org":{"__proto__":{"a":2}}}'),
    { groups: [...Array(150).keys()] },
    { groups: [...Array(149).keys(), 0] },
  ]
  for (const outcome of ['MISS', 'HIT']) {
    for (const [index, claims] of claimSets.entries()) {
      t.equal(await see('/', await bearer(claims)), `${outcome} v${index + 1}`, JSON.stringify(claims).slice(0, 50))
    }
  }
  t.match(await see('/', await bearer({ a: 1, b: { c: 2, d: 3 } })), 'MISS')
  t.match(await see('/', await bearer({ b: { d: 3, c: 2 }, a: 1 })), 'HIT', 'in any order')
})

t.test("the token's id is left out under any name, and a claim of the same value is not", async (t) => {
  const { see } = await behindAuth(t, { claims: { tokenId: 'uti' } })
  t.equal(await see('/', await bearer({}, 'uti')), 'MISS v1')
  t.equal(await see('/', await bearer({}, 'uti')), 'HIT v1')
  t.equal(await see('/', await bearer({ uti: '1', org: '1' }, 'uti')), 'MISS v2')
  t.equal(await see('/', await bearer({ uti: '2', org: '2' }, 'uti')), 'MISS v3')

  const ask = await asUsers(t)
  t.equal(await ask({ token: { tokenId: '1', claims: { org: 1 } } }), 'MISS v1')
  t.equal(await ask({ token: { tokenId: '2', claims: { org: 2 } } }), 'MISS v2', 'an id that is in no claim')
})

t.test('a refreshed token keeps its entries', async (t) => {
  const jwt = createJwt({ secret })
  const { see } = await setup(t, versioned(), { perUser: true, before: (chain) => chain.use(auth({ jwt })) })
  const first = await jwt.generateToken('ann', ['editor'], '15m')
  t.equal(await see('/', { authorization: `Bearer ${first}` }), 'MISS v1')
  t.equal(await see('/', { authorization: `Bearer ${await jwt.refreshToken(first)}` }), 'HIT v1')
})

t.test('tenants, scopes and whatever a validator puts in its token keep users apart', async (t) => {
  const ask = await asUsers(t)
  const values = [
    new Map([['a', 1]]),
    new Map([['a', 2]]),
    new Set('a'),
    new Set('b'),
    1n,
    2n,
    new Date(1),
    new Date(2),
  ]
  values.push(new URL('https://a.test'), new URL('https://b.test'), Buffer.alloc(99), Buffer.alloc(99).fill(1, 98))
  const users = [
    {},
    { tenant: 'a' },
    { tenant: 'b' },
    { scopes: ['a'] },
    { roles: ['a'] },
    { scopes: ['a', 'b'] },
    { scopes: ['a","b'] },
    { tenant: 'a', scopes: ['b'] },
    { token: { claims: {}, org: 'a' } },
    { token: { claims: {}, org: 'b' } },
    ...values.map((org) => ({ token: { claims: { org } } })),
  ]
  for (const outcome of ['MISS', 'HIT']) {
    for (const [index, user] of users.entries()) t.equal(await ask(user), `${outcome} v${index + 1}`)
  }

  const token = { claims: { org: 'a' } }
  t.match(await ask({ token }), 'MISS')
  token.claims.org = 'b'
  t.match(await ask({ token }), 'MISS', 'a token that was changed')
})

t.test('a token that cannot be compared bypasses the cache', async (t) => {
  const ask = await asUsers(t)
  class Org {
    #id = 'a'
    get id() {
      return this.#id
    }
  }
  const circle = {}
  circle.self = circle
  t.equal(await ask({ token: { claims: { org: new Org() } } }), 'BYPASS v1')
  t.equal(await ask({ token: { claims: circle } }), 'BYPASS v2')
})

t.test('an API key is a credential, and neither it nor a claim reaches the store', async (t) => {
  const [a, b] = [createApiKey({ prefix: 'k' }), createApiKey({ prefix: 'k' })]
  const users = { [a.digest]: { id: 'ann', tenant: 'a' }, [b.digest]: { id: 'ann', tenant: 'b' } }
  const before = (chain) => chain.use(apiKey({ header: 'X-Token', optional: true, find: (digest) => users[digest] }))
  const memory = createMemoryCacheStore()
  const written = []
  const store = { ...memory, set: (...parts) => (written.push(parts[1], parts[2].head), memory.set(...parts)) }

  const shared = await setup(t, versioned(), { before })
  t.equal(await shared.see(), 'MISS v1')
  t.equal(await shared.see('/', { 'x-token': a.key }), 'BYPASS v2')

  const { see } = await setup(t, versioned({ vary: 'X-Token' }), { before, store, perUser: true })
  t.equal(await see('/', { 'x-token': a.key }), 'MISS v1')
  t.equal(await see('/', { 'x-token': b.key }), 'MISS v2')
  t.equal(await see('/', { 'x-token': a.key }), 'HIT v1')
  t.equal(await (await behindAuth(t, {}, { store })).see('/', await bearer({ email: 'ann@a.test' })), 'MISS v1')
  t.equal(written.length, 10)
  for (const text of [a.key, b.key, 'ann@a.test']) t.notOk(written.join().includes(text))
})
