import t from 'tap'
import Fastify from 'fastify'
import { bearer, eventually } from '../support/checks.js'
import { checkChain, listen, open } from '../support/site.js'

const load = await open('proxies')
const { findArticle, findProfile, readStats } = await load('service.js')

const upstream = Fastify({ forceCloseConnections: true })
const closing = new AbortController()
const reports = []
upstream.addHook('onRequest', async (_request, reply) => {
  reply.headers({ 'x-cache': 'Hit from upstream', 'x-request-id': 'upstream' })
})
upstream.setErrorHandler((_error, _request, reply) => reply.code(500).send({ error: 'upstream failed' }))
const lasting = (reply) => reply.header('cache-control', 'max-age=60')
upstream.get('/articles/:id', (request, reply) => (lasting(reply), findArticle(request.params.id, closing.signal)))
upstream.get('/me', async ({ headers: { 'x-user-id': id } }, reply) =>
  id ? (lasting(reply), findProfile(id)) : reply.code(401).send(),
)
upstream.get('/admin/stats', readStats)
upstream.get('/echo', async ({ headers }) => headers)
upstream.get('/report', (request, reply) => {
  if (reports.push(reply.raw) === 1) reply.send({ id: request.headers['x-request-id'] })
})

const { origin } = await listen(t, upstream)
const { send } = await listen(t, await (await load('app.js')).createApp(origin))
t.teardown(() => closing.abort())

t.test('the shared checks', (t) => checkChain(t, { send }))

t.test("the upstream gets the chain's request id and user, and never the client's", async (t) => {
  const { text, headers } = await send('/echo', { headers: { 'x-user-id': 'ann', ...(await bearer('bob')) } })
  t.has(JSON.parse(text), { 'x-request-id': headers['x-request-id'], 'x-user-id': 'bob' })
  t.equal((await send('/me', { headers: { 'x-user-id': 'ann' } })).status, 401)
})

t.test('the signal stops the upstream at the deadline', async (t) => {
  const { text, headers } = await send('/report')
  t.strictSame(JSON.parse(text), { id: headers['x-request-id'] })
  t.equal((await send('/report')).status, 408)
  t.ok(await eventually(() => reports[1].closed))
})
