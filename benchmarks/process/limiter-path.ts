// Prints the microseconds of a request's way through two limiters, one by address and one by user, now and in the first
// release: `limiter-path.js <rounds>`. Nothing is sent, so that the limiters are most of the time.
import { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import Fastify, { type FastifyInstance } from 'fastify'
import * as current from 'fastify-ginx'
import { importRelease } from '../release.js'
import { interleave } from '../statistics.js'
import { addressOf, LIMIT } from './limiter-kinds.js'

const PASSES = 20
const clients = Array.from({ length: 3000 }, (_, id) => ({ remoteAddress: addressOf(id), user: { id: `u${id}` } }))
type Client = (typeof clients)[number]
let handled = 0

async function createApp(ginx: typeof current): Promise<FastifyInstance> {
  const signIn = ginx.defineMiddleware({
    name: 'signIn',
    onRequest: (request) => void ginx.setUser(request, (request.socket as unknown as Client).user),
  })
  const chain = new ginx.Chain()
    .use(ginx.rateLimit({ rps: LIMIT }))
    .use(signIn)
    .use(ginx.rateLimitPerMinute({ key: 'user', limit: LIMIT }))
  const app = Fastify()
  await app.register(chain.build())
  await app.get('/', () => void handled++).ready()
  return app
}

const apps = { current: await createApp(current), release: await createApp(await importRelease()) }

function measure(name: keyof typeof apps): number {
  handled = 0
  const startedAt = performance.now()
  for (let pass = 0; pass < PASSES; pass++) {
    for (const client of clients) {
      const request = new IncomingMessage(client as unknown as Socket)
      request.method = 'GET'
      request.url = '/'
      apps[name].routing(request, new ServerResponse(request))
    }
  }
  if (handled !== PASSES * clients.length) throw new Error(`${name} let ${handled} requests through`)
  return ((performance.now() - startedAt) * 1000) / handled
}

await interleave(['current', 'release'], 1, measure)
console.log(JSON.stringify(await interleave(['current', 'release'], Number(process.argv[2]), measure)))
