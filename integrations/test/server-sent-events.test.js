import { once } from 'node:events'
import t from 'tap'
import { getSignal } from 'fastify-ginx'
import { bearer, eventually, logLines } from '../support/checks.js'
import { checkChain, listen, open } from '../support/site.js'

const load = await open('server-sent-events')
const { notifications } = await load('service.js')
const { events } = await load('events.js')
const app = await (await load('app.js')).createApp()
await app.register(async (scope) => {
  await events(scope)
  scope.get('/quiet', { sse: 'only' }, (request) => once(getSignal(request), 'abort'))
})
const { origin, send } = await listen(t, app)
const accept = 'text/event-stream'

t.test('the shared checks', (t) => checkChain(t, { send }))

t.test('a stream outlives the timeout once it has begun, and ends with its client', async (t) => {
  t.equal((await send('/events', { headers: { accept } })).status, 401)

  const response = await fetch(`${origin}/events`, { headers: { accept, ...(await bearer('ann')) } })
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader()
  t.match((await reader.read()).value, 'event: ready')
  t.equal((await send('/quiet', { headers: { accept } })).status, 408, 'a quiet one times out')
  notifications.emit('ann', 'later')
  t.match((await reader.read()).value, 'data: "later"')

  await reader.cancel()
  const isOwn = (line) => line.request_id === response.headers.get('x-request-id')
  await eventually(() => logLines().some(isOwn) && notifications.listenerCount('ann') === 0)
  t.match(
    logLines().filter((line) => isOwn(line) && line.msg === 'HTTP Request'),
    { length: 1, 0: { status: 200 } },
  )
  t.strictSame(
    logLines().filter((line) => isOwn(line) && line.level >= 50),
    [],
  )
})
