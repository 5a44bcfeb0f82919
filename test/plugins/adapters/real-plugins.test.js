import { gunzipSync, gzipSync } from 'node:zlib'
import compress from '@fastify/compress'
import cookie from '@fastify/cookie'
import fastifyCors from '@fastify/cors'
import helmet from '@fastify/helmet'
import multipart from '@fastify/multipart'
import { FastifyOtelInstrumentation } from '@fastify/otel'
import fastifyRateLimit from '@fastify/rate-limit'
import fastifyStatic from '@fastify/static'
import underPressure from '@fastify/under-pressure'
import websocket from '@fastify/websocket'
import t from 'tap'
import { apiKey, cache, Chain, explain, fromPlugin, headerExists, pathHasPrefix } from 'fastify-ginx'
import { createApp, listen } from '../../helpers/http.js'

const isApi = pathHasPrefix('/api/')
const TEXT = 'text '.repeat(1000)
const text = async () => TEXT
const statusesOf = async (send, ...requests) => {
  const statuses = []
  for (const request of requests) statuses.push((await send(...[request].flat())).status)
  return statuses
}

for (const tracer of ['no tracer', 'a tracer before', 'a tracer after']) {
  async function serve(t, chain, handler = text, options = {}) {
    const app = createApp(t)
    const trace = (when) => tracer.endsWith(when) && app.register(new FastifyOtelInstrumentation().plugin())
    await trace('before')
    await app.register(chain.build())
    await trace('after')
    for (const url of ['/api/a', '/other']) app.route({ method: ['GET', 'POST'], url, handler, ...options })
    return Object.assign(await listen(app), { app })
  }

  t.test(`with ${tracer}`, async (t) => {
    t.test('helmet, by path, also on refusals and 404s', async (t) => {
      const guard = apiKey({ find: () => undefined })
      const chain = new Chain().when(isApi, fromPlugin(helmet, { frameguard: { action: 'deny' } })).use(guard)
      const send = await serve(t, chain)
      t.match(await send('/api/a'), { status: 401, headers: { 'x-frame-options': 'DENY' } })
      t.equal((await send('/api/missing')).headers['x-frame-options'], 'DENY')
      t.equal((await send('/other')).headers['x-frame-options'], undefined)
      const { routes } = await explain(send.app)
      t.same(routes[0].steps[0], { name: '@fastify/helmet', applies: 'always', condition: "pathHasPrefix('/api/')" })
    })

    t.test("helmet reads a route's own options", async (t) => {
      const send = await serve(t, new Chain().use(fromPlugin(import('@fastify/helmet'))), text, { helmet: false })
      t.equal((await send('/api/a')).headers['x-frame-options'], undefined)
      t.equal((await send('/missing')).headers['x-frame-options'], 'SAMEORIGIN')
    })

    t.test('compress, by header, in both directions', async (t) => {
      const chain = new Chain().when(headerExists('x-zip'), fromPlugin(compress))
      const send = await serve(t, chain, async (request) => request.body ?? TEXT)
      const accept = { 'accept-encoding': 'gzip' }
      t.equal(gunzipSync((await send('/other', { headers: { ...accept, 'x-zip': '1' } })).bytes).toString(), TEXT)
      t.equal((await send('/other', { headers: accept })).text, TEXT)

      const headers = { 'content-type': 'application/json', 'content-encoding': 'gzip' }
      const upload = (more) =>
        send('/other', { method: 'POST', body: gzipSync('[1]'), headers: { ...headers, ...more } })
      t.equal((await upload({ 'x-zip': '1' })).text, '[1]')
      t.equal((await upload()).status, 400)
    })

    t.test('a cache hit is compressed only where the condition holds', async (t) => {
      const chain = new Chain().when(headerExists('x-zip'), fromPlugin(compress)).use(cache({ ttl: '1m' }))
      const send = await serve(t, chain)
      const seen = []
      for (const more of [{ 'x-zip': '1' }, {}, { 'x-zip': '1' }]) {
        const { headers } = await send('/other', { headers: { 'accept-encoding': 'gzip', ...more } })
        seen.push(`${headers['x-cache']} ${headers['content-encoding']}`)
      }
      t.same(seen, ['MISS gzip', 'HIT undefined', 'HIT gzip'])
    })

    t.test('under-pressure sheds only the requests that reach it', async (t) => {
      const options = { healthCheck: async () => false, healthCheckInterval: 60_000 }
      const send = await serve(t, new Chain().when(isApi, fromPlugin(underPressure, options)))
      t.same(await statusesOf(send, '/api/a', '/other'), [503, 200])
      t.equal(send.app.isUnderPressure(), true)
    })

    t.test('cookie parses before the next step, and writes its cookies', async (t) => {
      const hasSession = (request) => request.cookies?.sid === 'abc'
      const chain = new Chain()
        .when(isApi, fromPlugin(cookie))
        .when(hasSession, async (_request, reply) => void reply.setCookie('seen', '1'))
      const send = await serve(t, chain)
      const headers = { cookie: 'sid=abc' }
      t.match((await send('/api/a', { headers })).headers['set-cookie'], [/^seen=1/])
      t.equal((await send('/other', { headers })).headers['set-cookie'], undefined)
    })

    t.test('@fastify/cors answers preflights only under the condition', async (t) => {
      const origin = 'https://app.example'
      const send = await serve(t, new Chain().when(isApi, fromPlugin(fastifyCors, { origin })))
      const preflight = { method: 'OPTIONS', headers: { origin, 'access-control-request-method': 'POST' } }
      t.same(await statusesOf(send, ['/api/a', preflight], ['/other', preflight]), [204, 404])
      t.equal((await send('/api/a', { headers: { origin } })).headers['access-control-allow-origin'], origin)
      t.equal((await send('/other', { headers: { origin } })).headers['access-control-allow-origin'], undefined)
    })

    t.test("@fastify/rate-limit's route hooks run at the step's place, once", async (t) => {
      const limit = fromPlugin(fastifyRateLimit, { max: 2, timeWindow: '1h' })
      const send = await serve(t, new Chain().when(isApi, limit).use(apiKey({ find: () => undefined })))
      t.same(await statusesOf(send, '/other', '/other', '/other'), [401, 401, 401])
      t.same(await statusesOf(send, '/api/a', '/api/a', '/api/a'), [401, 401, 429])
    })

    t.test("@fastify/rate-limit in a later phase, with a route's own limit", async (t) => {
      const chain = new Chain().when(isApi, fromPlugin(fastifyRateLimit, { hook: 'preHandler', global: false }))
      const send = await serve(t, chain, text, { config: { rateLimit: { max: 1, timeWindow: '1h' } } })
      t.same(await statusesOf(send, '/other', '/other', '/api/a', '/api/a'), [200, 200, 200, 429])
    })

    t.test('multipart parses only under the condition', async (t) => {
      const read = async (request) => (await (await request.file()).toBuffer()).toString()
      const send = await serve(t, new Chain().when(isApi, fromPlugin(multipart)), read)
      const upload = {
        method: 'POST',
        headers: { 'content-type': 'multipart/form-data; boundary=b' },
        body: '--b\r\nContent-Disposition: form-data; name="f"; filename="a.txt"\r\n\r\nhello\r\n--b--\r\n',
      }
      t.equal((await send('/api/a', upload)).text, 'hello')
      t.equal((await send('/other', upload)).status, 415)
    })

    t.test("static's files exist only under the condition", async (t) => {
      const files = fromPlugin(fastifyStatic, { root: t.testdir({ 'a.txt': 'file' }), prefix: '/files/' })
      const send = await serve(t, new Chain().when(headerExists('x-staff'), files))
      t.equal((await send('/files/a.txt', { headers: { 'x-staff': '1' } })).text, 'file')
      t.same(await statusesOf(send, '/files/a.txt', ['/files/a.txt', { method: 'HEAD' }]), [404, 404])
    })

    t.test('websocket replaces handlers, and is refused by name', async (t) => {
      await t.rejects(serve(t, new Chain().when(isApi, fromPlugin(websocket))), {
        code: 'GINX_PLUGIN_ESCAPES',
        message: /@fastify\/websocket changes the handler of GET,POST \/api\/a/,
      })
    })
  })
}
