import { inspect } from 'node:util'
import t from 'tap'
import {
  abortWithError,
  anyOf,
  apiKey,
  apiKeyPlugin,
  auth,
  authPlugin,
  Chain,
  defineGuard,
  logger,
  requireScope,
  setUser,
} from 'fastify-ginx'
import { bearer, createKeyring, watchDecisions, whoAmI } from '../../helpers/callers.js'
import { createApp, until } from '../../helpers/http.js'
import { captureLog } from '../../helpers/log.js'
import { createAsyncStore, createService, sign, START } from '../../helpers/tokens.js'

const claims = { iss: 'us', aud: 'api' }
const token = async (extra) => bearer(await sign({ ...claims, ...extra }))
const down = () => Promise.reject(new Error('down'))

/** Sends each request through the guard, installed in every way, and compares what is published and logged. */
async function check(t, guard, rows, plugin = [new Chain().use(guard).build()]) {
  const { seen, take } = watchDecisions(t)
  for (const install of [
    (app) => app.register(new Chain().use(guard).build()).get('/', whoAmI),
    (app) => app.register(...plugin).get('/', whoAmI),
    (app) => app.get('/', { onRequest: guard }, whoAmI),
    (app) => app.get('/', { preHandler: [guard] }, whoAmI),
  ]) {
    const { lines, stream, log } = captureLog('trace')
    const app = createApp(t, { logger: { level: 'trace', stream } })
    const asUser = async (request) =>
      void (request.headers['x-user'] && setUser(request, JSON.parse(request.headers['x-user'])))
    install(app.register(new Chain().use(logger({ log })).use(asUser).build()))
    for (const [headers, expected] of rows) {
      lines.length = 0
      const { statusCode } = await app.inject({ url: '/', headers })
      const access = () => lines.find((line) => line.status === statusCode)
      await until(access)
      const [{ step, reason, status, dryRun }] = seen
      const written = inspect([lines, seen.map((decision) => ({ ...decision, request: undefined }))], { depth: null })
      t.strictSame(
        [take(), statusCode, access()[dryRun ? 'would_refuse' : 'refused_by'], access().reason],
        [[expected], (!dryRun && status) || 200, status && step, status && reason],
        expected,
      )
      const sent = headers['x-api-key'] ?? headers.authorization?.slice(7)
      if (sent) t.notMatch(written, sent.slice(-20))
    }
  }
}

const checkAuth = (t, options, rows) => check(t, auth(options), rows, [authPlugin, options])
const checkApiKey = (t, options, rows) => check(t, apiKey(options), rows, [apiKeyPlugin, options])

t.test('auth', async (t) => {
  const { jwt } = createService(t, { issuer: 'us', audience: 'api' })
  await jwt.revokeToken(await sign({ ...claims, jti: 'gone' }))
  await checkAuth(t, { jwt }, [
    [await token(), 'auth allowed token'],
    [{}, 'auth refused missing_token 401'],
    [bearer('not-a-token-at-all'), 'auth refused invalid_token 401'],
    [await token({ typ: 'ID' }), 'auth refused invalid_token 401'],
    [await token({ exp: START - 121 }), 'auth refused expired_token 401'],
    [await token({ jti: 'gone' }), 'auth refused revoked_token 401'],
    [await token({ iss: 'them' }), 'auth refused wrong_issuer 401'],
    [await token({ aud: 'web' }), 'auth refused wrong_audience 401'],
  ])
  await checkAuth(t, { jwt: createService(t, { store: createAsyncStore(undefined, down) }).jwt, optional: true }, [
    [{}, 'auth allowed anonymous'],
    [await token(), 'auth failed unavailable 503'],
  ])
  const validateToken = (raw) => Promise.reject(new TypeError(`cannot read ${raw}`))
  await checkAuth(t, { jwt: { validateToken } }, [[await token(), 'auth refused invalid_token 401']])
})

t.test("auth's callbacks add no second decision", async (t) => {
  const onSuccess = async (_request, reply, { userId }) =>
    void (userId === 'ann' ? abortWithError(reply, 403, 'suspended') : reply.code(402).send())
  const onFailure = (_request, reply) => abortWithError(reply, 401, 'sign in')
  await checkAuth(t, { jwt: createService(t).jwt, onSuccess, onFailure }, [
    [await token(), 'auth refused custom 403'],
    [await token({ sub: 'bob' }), 'auth refused custom 402'],
    [{}, 'auth refused missing_token 401'],
  ])
})

t.test('apiKey', async (t) => {
  const keys = createKeyring()
  await checkApiKey(t, { find: async (digest) => keys.find(digest) }, [
    [keys.add({ id: 'bot' }), 'apiKey allowed key'],
    [{}, 'apiKey refused missing_key 401'],
    [keys.add(undefined), 'apiKey refused invalid_key 401'],
    [keys.add({ id: 'bot', expiresAt: 0 }), 'apiKey refused expired_key 401'],
  ])
  await checkApiKey(t, { find: down, optional: true }, [
    [{}, 'apiKey allowed anonymous'],
    [keys.add({ id: 'bot' }), 'apiKey failed unavailable 503'],
  ])
})

t.test('anyOf speaks for its guards', async (t) => {
  const keys = createKeyring()
  const session = defineGuard({
    name: 'session',
    security: { credentials: [{ type: 'apiKey', in: 'header', name: 'X-Session' }] },
    async onRequest(request, reply) {
      if (request.headers['x-session'] === 'good') setUser(request, { id: 'sam' })
      if (request.headers['x-session'] === 'bad') abortWithError(reply, 401, 'session over')
    },
  })
  await check(t, anyOf(auth({ jwt: createService(t).jwt }), apiKey({ find: keys.find }), session), [
    [{}, 'anyOf refused missing_credentials 401'],
    [await token(), 'anyOf allowed token'],
    [await token({ exp: START - 121 }), 'anyOf refused expired_token 401'],
    [keys.add({ id: 'bot' }), 'anyOf allowed key'],
    [keys.add(undefined), 'anyOf refused invalid_key 401'],
    [{ 'x-session': 'good' }, 'anyOf allowed custom'],
    [{ 'x-session': 'bad' }, 'anyOf refused custom 401'],
    [{ 'x-session': 'unknown' }, 'anyOf refused invalid_credentials 401'],
  ])
})

t.test('requireScope decides the same in a dry run', async (t) => {
  const user = (...scopes) => ({ 'x-user': JSON.stringify({ id: 'ann', scopes }) })
  for (const dryRun of [false, true]) {
    const mark = dryRun ? ' dry' : ''
    await check(t, requireScope('a', { name: 'orders', dryRun }), [
      [user('a'), `requireScope orders allowed${mark}`],
      [user('b'), `requireScope orders refused insufficient_scope 403${mark}`],
      [{}, `requireScope orders refused unauthenticated 401${mark}`],
    ])
  }
})
