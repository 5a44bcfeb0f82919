import { Chain, getScopes, getTenant, logger, setUser } from 'fastify-ginx'
import t from 'tap'
import { createApp, until } from '../helpers/http.js'
import { captureLog } from '../helpers/log.js'
import { collectWarnings } from '../helpers/process-warnings.js'

async function setUp(t) {
  const { log, named } = captureLog()
  const app = createApp(t)
  const signIn = (request) => setUser(request, { id: 'ann', ...JSON.parse(request.headers.user) })
  await app.register(new Chain().use(logger({ log })).use(signIn).build())
  app.get('/', async (request) => [getTenant(request) ?? null, getScopes(request)])
  const send = async (user) => (await app.inject({ url: '/', headers: { user: JSON.stringify(user) } })).json()
  return { send, lines: () => named('HTTP Request') }
}

t.test('a user may have a tenant and scopes, and the access line names the tenant', async (t) => {
  const { send, lines } = await setUp(t)
  t.strictSame(await send({ tenant: 'a"\ncme', scopes: ['read'] }), ['a"\ncme', ['read']])
  t.strictSame(await send({ tenant: 7 }), ['7', []])
  t.strictSame(await send({ tenant: null, scopes: null }), [null, []])
  await until(() => lines().length === 3)
  t.strictSame(
    lines().map(({ tenant }) => tenant),
    ['a"\ncme', '7', undefined],
  )
  t.match(await send({ tenant: '' }), { statusCode: 500, message: '"tenant" must not be empty' })
})

t.test("a record of the app's own, whose fields of those names mean something else, still signs in", async (t) => {
  const warnings = collectWarnings(t, 'GINX_USER_FIELD_IGNORED')
  const { send } = await setUp(t)
  t.strictSame(await send({ tenant: { id: 1 } }), [null, []])
  t.strictSame(await send({ scopes: 'read write' }), [null, []])
  t.match(await warnings(), { length: 1, 0: '"tenant" must be text' })
})
