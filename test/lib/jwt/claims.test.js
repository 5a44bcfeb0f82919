import { readFile } from 'node:fs/promises'
import { decodeProtectedHeader } from 'jose'
import t from 'tap'
import { auth, combineIssuers, getUserRoles } from 'fastify-ginx'
import { createTestClock } from 'fastify-ginx/testing'
import { bearer, whoAmI } from '../../helpers/callers.js'
import { createApp, listen } from '../../helpers/http.js'
import { collectWarnings } from '../../helpers/process-warnings.js'
import { createService, outcome, sign, START } from '../../helpers/tokens.js'

const verdict = async (jwt, claims, header) => outcome(jwt.validateToken(await sign(claims, header)))
const parse = async (jwt, claims) => jwt.validateToken(await sign(claims))

async function serve(t, jwt) {
  const send = await listen(createApp(t).get('/', { onRequest: auth({ jwt }) }, async (r) => getUserRoles(r)))
  return (raw) => send('/', { headers: { authorization: `Bearer ${raw}` } })
}

t.test('a token that says it is something else is refused', async (t) => {
  const warnings = collectWarnings(t, 'GINX_JWT_UNKNOWN_TYPE')
  const { jwt } = createService(t)
  const access = [
    'JWT',
    'jwt',
    'JOSE',
    'Bearer',
    'at+jwt',
    'application/AT+JWT',
    'okta-internal-at+jwt',
    'access_token',
  ]
  const known = ['ID', 'id_token+jwt', 'Serialized-ID', 'Refresh', 'Offline', 'logout+jwt', 'secevent+jwt', 'DPoP']
  for (const [types, expected, warned] of [
    [[undefined, ...access], 'ok', 0],
    [known, 'INVALID', 0],
    [['reset-credentials', 'RegistrationAccessToken', 'vc+sd-jwt'], 'INVALID', 1],
  ]) {
    for (const typ of types) {
      const verdicts = [await verdict(jwt, { typ }, { typ: 'JWT' }), await verdict(jwt, { typ: 'Bearer' }, { typ })]
      t.strictSame(verdicts, [expected, expected], `${typ}`)
    }
    t.equal((await warnings()).length, warned)
  }
  t.match(await warnings(), [/reset-credentials.*allowTypes/])
  for (const claims of [{ token_use: 'id' }, { token_type: 'refresh' }, { typ: ['ID'] }])
    t.equal(await verdict(jwt, claims), 'INVALID')
  t.equal(await verdict(jwt, { token_use: 'access', token_type: 'customer' }), 'ok')
  t.equal((await (await serve(t, jwt))(await sign({ typ: 'ID' }))).status, 401)
})

t.test("a refresh token of the app's own is valid, but lets no request in", async (t) => {
  const warnings = collectWarnings(t, 'GINX_JWT_NOT_FOR_ACCESS')
  const { jwt } = createService(t, { issuer: 'us' })
  const wrapped = { ...jwt, validateToken: async (raw) => ({ ...(await jwt.validateToken(raw)) }) }
  const lenient = createService(t, { allowTypes: ['refresh'] }).jwt
  const servers = await Promise.all([jwt, wrapped, combineIssuers({ jwt }), lenient].map((one) => serve(t, one)))
  for (const label of [{ typ: 'Refresh' }, { token_type: 'refresh' }]) {
    const raw = await jwt.generateToken('ann', [], '1h', label)
    t.has((await jwt.validateToken(raw)).claims, label)
    t.strictSame(await Promise.all(servers.map(async (get) => (await get(raw)).status)), [401, 401, 401, 200])
  }
  t.match(await warnings(), { length: 3, 0: /allowTypes/ })
})

t.test('allowTypes accepts other types on purpose, and requireType demands one', async (t) => {
  const lenient = createService(t, { allowTypes: ['ID', 'customer'] }).jwt
  for (const claims of [{ typ: 'ID' }, { typ: 'id_token' }, { token_use: 'id' }, { typ: 'Customer' }, {}]) {
    t.equal(await verdict(lenient, claims), 'ok')
  }
  t.equal(await verdict(lenient, { typ: 'Refresh' }), 'INVALID')

  const { jwt } = createService(t, { requireType: 'at+jwt' })
  for (const typ of ['at+jwt', 'application/at+JWT']) t.equal(await verdict(jwt, {}, { typ }), 'ok')
  for (const typ of [undefined, 'JWT', 'at']) t.equal(await verdict(jwt, { typ: 'at+jwt' }, { typ }), 'INVALID')
  t.equal(await verdict(jwt, { typ: 'ID' }, { typ: 'at+jwt' }), 'INVALID')
  t.equal(decodeProtectedHeader(await jwt.refreshToken(await jwt.generateToken('ann', [], '1h'))).typ, 'at+jwt')
})

t.test('a token with 200 groups fits; the cap can be set', async (t) => {
  const groups = Array.from({ length: 200 }, () => crypto.randomUUID())
  const raw = await sign({ groups })
  t.ok(raw.length > 10_000)
  const claims = { roles: 'groups' }
  t.strictSame((await (await serve(t, createService(t, { claims }).jwt))(raw)).json(), groups)

  const [exact, short] = [0, 1].map((less) => createService(t, { maxTokenLength: raw.length - less }).jwt)
  t.equal(await outcome(exact.validateToken(raw)), 'ok')
  await t.rejects(short.validateToken(raw), { code: 'GINX_JWT_INVALID', message: /maxTokenLength/ })
  const { jwt } = createService(t, { maxTokenLength: 65_536 })
  t.equal((await jwt.validateToken(await jwt.generateToken('ann', [...groups, ...groups], '1h'))).roles.length, 400)
})

t.test('issuedAtOffset lets in whoever signs in after revokeAllUserTokens, and nobody from before', async (t) => {
  const { jwt } = createService(t, { issuedAtOffset: '5m' })
  const own = await jwt.generateToken('ann', [], '1h')
  await jwt.revokeAllUserTokens('ann')
  const issuedAt = (seconds) => verdict(jwt, { iat: START + seconds - 300 })
  t.strictSame(await Promise.all([-1, 0, 1].map(issuedAt)), ['REVOKED', 'REVOKED', 'ok'])
  t.strictSame([await outcome(jwt.validateToken(own)), await verdict(jwt, {})], ['REVOKED', 'REVOKED'])
})

t.test('roles and scopes of any shape leave the user signed in', async (t) => {
  const warnings = collectWarnings(t, 'GINX_JWT_UNREADABLE_CLAIM')
  const { jwt } = createService(t)
  t.strictSame((await parse(jwt, { roles: [1, 2, 'x'] })).roles, ['1', '2', 'x'])
  t.strictSame((await parse(jwt, { roles: 5 })).roles, ['5'])
  t.strictSame(await warnings(), [])
  const zitadel = { admin: { 123: 'acme.example' } }
  for (const shape of [[{ name: 'admin' }], zitadel, ['admin', null], [['admin']], true, [2 ** 60]]) {
    const token = await parse(jwt, { roles: shape, scope: shape })
    t.strictSame([token.userId, token.roles, token.scopes], ['ann', [], undefined])
  }
  t.match(await warnings(), { length: 2, 0: /claims\.roles/, 1: /claims\.scopes/ })

  const name = 'urn:zitadel:iam:org:project:roles'
  const mapped = createService(t, { claims: { roles: (claims) => Object.keys(claims[name] ?? {}) } }).jwt
  t.strictSame((await parse(mapped, { [name]: zitadel })).roles, ['admin'])
  t.strictSame((await (await serve(t, { validateToken: () => ({ userId: 1, roles: [1, 2] }) }))('x')).json(), [
    '1',
    '2',
  ])
})

t.test('scopes come from scope, else scp, or where claims.scopes says', async (t) => {
  const { jwt } = createService(t)
  for (const [claims, scopes] of [
    [{ scope: ' a  b:c ', scp: 'd' }, ['a', 'b:c']],
    [{ scp: 'a b' }, ['a', 'b']],
    [{ scp: ['a', 'b c'] }, ['a', 'b c']],
    [{ scope: 'a,b\tc' }, ['a,b\tc']],
    [{ scope: '', scp: 'a' }, undefined],
  ]) {
    t.strictSame((await parse(jwt, claims)).scopes, scopes)
  }
  const mapped = createService(t, { claims: { scopes: 'permissions' } }).jwt
  t.strictSame((await parse(mapped, { scope: 'a', permissions: ['b'] })).scopes, ['b'])
  t.equal((await mapped.validateToken(await mapped.refreshToken(await sign({ scope: 'a' })))).scopes, undefined)
})

t.test('a tenant is read only where claims.tenant says, and one that cannot be read refuses', async (t) => {
  t.equal((await parse(createService(t).jwt, { tenant: 'acme', tid: 'acme' })).tenant, undefined)
  const { jwt } = createService(t, { claims: { tenant: 'org' } })
  for (const org of ['acme', '*', '__proto__', 'a:b', 'é'.repeat(256), 0]) {
    t.equal((await parse(jwt, { org })).tenant, `${org}`)
  }
  for (const org of [undefined, null]) t.equal((await parse(jwt, { org })).tenant, undefined)
  for (const org of ['', ['acme'], { id: 'acme' }, false, 1.5, 'a\0', '\ud800', 'é'.repeat(257)]) {
    t.equal(await verdict(jwt, { org }), 'INVALID')
    await t.rejects(jwt.generateToken('ann', [], '1h', { org }), { code: 'GINX_JWT_CREATION', message: /tenant/ })
  }
})

t.test("a validator of one's own gives a tenant and scopes; a field that is no id is ignored", async (t) => {
  const warnings = collectWarnings(t, 'GINX_JWT_UNREADABLE_CLAIM')
  let tenant
  const guard = auth({ jwt: { validateToken: () => ({ userId: 'ann', tenant, scopes: 'a b' }) } })
  const send = await listen(createApp(t).get('/', { onRequest: guard }, whoAmI))
  const get = (given) => ((tenant = given), send('/', { headers: bearer('x') }))
  const user = { id: 'ann', roles: [], scopes: ['a', 'b'] }
  for (const id of ['acme', 7, 7n]) t.strictSame((await get(id)).json(), { ...user, tenant: `${id}` })
  for (const other of [null, { id: 'acme' }, ['acme'], false]) t.strictSame((await get(other)).json(), user)
  t.match(await warnings(), { length: 1, 0: /ignored/ })
  t.equal((await get('')).status, 401)
})

t.test('a token of our own keeps its tenant and scopes over a refresh and a renewal', async (t) => {
  const { jwt, clock } = createService(t, { claims: { tenant: 'org' } })
  let raw = await jwt.generateToken('ann', [], '1h', { org: 'acme', scope: ['a', 'b'] })
  for (const next of [jwt.refreshToken, jwt.renewToken, (token) => jwt.refreshTokenExtend(token, '2h')]) {
    clock.advance('1m')
    const { tenant, scopes } = await jwt.validateToken((raw = await next(raw)))
    t.strictSame([tenant, scopes, Object.isFrozen(scopes)], ['acme', ['a', 'b'], true])
  }
})

t.test('a lifetime as text with no unit warns once', async (t) => {
  const warnings = collectWarnings(t, 'GINX_DURATION_WITHOUT_UNIT')
  const { jwt } = createService(t)
  await jwt.refreshTokenExtend(await jwt.generateToken('ann', [], '3600'), '3600')
  t.match(await warnings(), { length: 1, 0: /lifetime/ })
})

t.test('stored tokens open, whatever their extra claims', async (t) => {
  const { validAt, options, tokens } = JSON.parse(
    await readFile(new URL('../../fixtures/tokens-v1-claims.json', import.meta.url), 'utf8'),
  )
  const { jwt } = createService(t, { ...options, claims: { tenant: 'org' }, clock: createTestClock(validAt) })
  const get = await serve(t, jwt)
  for (const raw of [tokens.first, tokens.renewalWithoutRoot, tokens.renewal]) {
    t.has(await jwt.validateToken(raw), { tenant: 'acme', scopes: ['orders:read', 'orders:write'], roles: ['editor'] })
  }
  t.equal((await get(tokens.odd)).status, 200)
  t.equal((await jwt.validateToken(tokens.labelled)).claims.typ, 'refresh', "the app's refresh token is its to check")
  t.equal((await get(tokens.labelled)).status, 401, 'but it lets no request in')

  await jwt.revokeToken(tokens.renewal)
  for (const raw of [tokens.first, tokens.renewalWithoutRoot]) t.equal(await outcome(jwt.validateToken(raw)), 'REVOKED')
})
