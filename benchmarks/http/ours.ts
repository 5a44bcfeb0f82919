import Fastify, { type FastifyInstance } from 'fastify'
import {
  auth,
  cache,
  Chain,
  cors,
  createJwt,
  logger,
  pathHasPrefix,
  rateLimit,
  rateLimitPerMinute,
  type Step,
} from 'fastify-ginx'
import { createRedisRateLimitStore } from 'fastify-ginx/redis'
import { Redis } from 'ioredis'
import { ITEM, LIMIT, ORIGIN, PAGE, PATH, SECRET, type Environment } from './fixture.js'

async function serve(...steps: Step[]): Promise<FastifyInstance> {
  const app = Fastify()
  await app.register(steps.reduce<Chain>((chain, step) => chain.use(step), new Chain()).build())
  return app.get(PATH, async () => ITEM)
}

const signedIn = (): Step => auth({ jwt: createJwt({ secret: SECRET }) })

export const corsAlone = (): Promise<FastifyInstance> => serve(cors({ origins: [ORIGIN] }))
export const rateLimitAlone = (): Promise<FastifyInstance> => serve(rateLimit({ rps: LIMIT, burst: LIMIT }))
export const authAlone = (): Promise<FastifyInstance> => serve(signedIn())
export const rsaAuthAlone = ({ publicKey }: Environment): Promise<FastifyInstance> =>
  serve(auth({ jwt: createJwt({ keys: [{ publicKey }] }) }))
export const loggerAlone = ({ logFile }: Environment): Promise<FastifyInstance> =>
  serve(logger({ destination: logFile }))

export async function loggerOnSyncDestination({ logFile }: Environment): Promise<FastifyInstance> {
  const { default: pino } = await import('pino')
  return serve(logger({ destination: pino.destination({ dest: logFile, sync: true }) }))
}

export function twentyIdleSteps(): Promise<FastifyInstance> {
  const chain = new Chain()
  for (let index = 0; index < 20; index++) chain.when(pathHasPrefix(`/area-${index}/`), signedIn())
  return serve(chain)
}

export async function cacheHit(): Promise<FastifyInstance> {
  const app = Fastify()
  await app.register(new Chain().use(cache({ ttl: '1h' })).build())
  return app.get(PATH, (_request, reply) => void reply.type('application/json; charset=utf-8').send(PAGE))
}

export async function redisLimiter({ redisPort }: Environment): Promise<FastifyInstance> {
  const client = new Redis(redisPort, '127.0.0.1')
  const app = await serve(
    rateLimitPerMinute({ name: 'all', limit: LIMIT, store: createRedisRateLimitStore({ client }) }),
  )
  return app.addHook('onClose', async () => client.disconnect())
}
