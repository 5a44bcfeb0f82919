// Prints the microseconds that `consume` takes in each round, for one kind of limiter and for rate-limiter-flexible:
// `limiter-speed.js memory|redis <kind> <rounds>`.
import { tmpdir } from 'node:os'
import { createRedisRateLimitStore } from 'fastify-ginx/redis'
import { Redis } from 'ioredis'
import { RateLimiterMemory, RateLimiterRedis } from 'rate-limiter-flexible'
import { CLIENT_CORE, freePort, start } from '../processes.js'
import { interleave } from '../statistics.js'
import { addressOf, LIMIT, LIMITERS, WINDOW_SECONDS, type LimiterKind } from './limiter-kinds.js'

const [store, kind, rounds] = process.argv.slice(2) as [string, LimiterKind, string]
const isRedis = store === 'redis'
const [CALLS, AT_ONCE] = isRedis ? [6000, 50] : [200_000, 1]
const keys = Array.from({ length: 3000 }, (_, client) => addressOf(client))

async function startRedis(): Promise<Redis> {
  const port = await freePort()
  const command = ['redis-server', '--port', `${port}`, '--bind', '127.0.0.1', '--save', '', '--dir', tmpdir()]
  await start(CLIENT_CORE, command, /Ready to accept/)
  return new Redis({ host: '127.0.0.1', port })
}

const client = isRedis ? await startRedis() : undefined
const shared = client && { name: 'bench', store: createRedisRateLimitStore({ client, timeout: '10s' }) }
const size = { points: LIMIT, duration: WINDOW_SECONDS }
const limiters = {
  peer: client ? new RateLimiterRedis({ ...size, storeClient: client }) : new RateLimiterMemory(size),
  ours: LIMITERS[kind](shared),
}

async function measure(name: keyof typeof limiters): Promise<number> {
  const limiter = limiters[name]
  let calls = 0
  async function caller(): Promise<void> {
    while (calls < CALLS) await limiter.consume(keys[calls++ % keys.length]!)
  }
  const startedAt = performance.now()
  await Promise.all(Array.from({ length: AT_ONCE }, caller))
  return ((performance.now() - startedAt) * 1000) / CALLS
}

await interleave(['ours', 'peer'], 2, measure)
const results = await interleave(['ours', 'peer'], Number(rounds), measure)
process.stdout.write(JSON.stringify(results), () => process.exit())
