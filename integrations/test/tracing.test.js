import t from 'tap'
import { FastifyOtelInstrumentation } from '@fastify/otel'
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node'
import Fastify from 'fastify'
import metrics from 'fastify-metrics'
import { bearer } from '../support/checks.js'
import { checkChain, listen, open } from '../support/site.js'

const exporter = new InMemorySpanExporter()
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register()
const load = await open('tracing')

t.test("the page's app", async (t) => {
  const { send } = await listen(t, await (await load('app.js')).createApp())
  await checkChain(t, { send })

  t.equal((await send('/metrics')).status, 401)
  const { text } = await send('/metrics', { headers: await bearer('ann') })
  const traced = exporter.getFinishedSpans().map(({ attributes }) => attributes['http.response.status_code'])
  for (const status of [200, 401, 403, 408, 429, 500]) {
    t.match(
      text,
      new RegExp(`^http_request_duration_seconds_count.*status_code="${status}"`, 'm'),
      `${status} is counted`,
    )
    t.ok(traced.includes(status), `${status} is traced`)
  }
})

t.test('after the chain, both plugins miss its refusals', async (t) => {
  const app = Fastify()
  await app.register((await load('chain.js')).createChain().build())
  await app.register(new FastifyOtelInstrumentation().plugin())
  await app.register(metrics.default, { clearRegisterOnInit: true })
  await app.register((await load('routes.js')).routes)
  const { send } = await listen(t, app)
  exporter.reset()

  t.equal((await send('/me', { headers: { authorization: 'Bearer bad' } })).status, 401)
  t.notOk(exporter.getFinishedSpans().some(({ attributes }) => attributes['http.response.status_code'] === 401))
  t.notMatch((await send('/metrics')).text, 'status_code="401"')
})
