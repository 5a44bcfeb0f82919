// Prints the CPU microseconds of checking one token, round by round: `tokens.js <rounds>`.
import assert from 'node:assert/strict'
import { generateKeyPairSync } from 'node:crypto'
import fastifyJwt from '@fastify/jwt'
import Fastify from 'fastify'
import { createJwt } from 'fastify-ginx'
import { interleave } from '../statistics.js'

type Check = (token: string) => unknown

const USERS = 3000
const secret = 'a secret for the benchmarks, of more than 32 bytes'
const { privateKey, publicKey } = generateKeyPairSync('rsa', {
  modulusLength: 2048,
  publicKeyEncoding: { type: 'spki', format: 'pem' },
  privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
})
const KEYS = {
  HS256: { ours: { secret }, peer: secret },
  RS256: { ours: { privateKey }, peer: { private: privateKey, public: publicKey } },
}

/** A cache for a third of the users holds none of them when they come in a cycle, but is still filled and emptied. */
async function contest(
  alg: keyof typeof KEYS,
  isCached: boolean,
): Promise<Record<'ours' | 'peer', () => Promise<number>>> {
  const jwt = createJwt({ keys: [KEYS[alg].ours], cacheSize: isCached ? USERS : USERS / 3 })
  const verify = { algorithms: [alg], cache: isCached && USERS }
  const app = Fastify()
  await app.register(fastifyJwt, { secret: KEYS[alg].peer, sign: { algorithm: alg }, verify })
  const issue = (_: unknown, user: number): Promise<string> => jwt.generateToken(`user${user}`, ['editor'], '1h')
  const tokens = (await Promise.all(Array.from({ length: USERS }, issue))).map((token) => Buffer.from(token))

  async function measure(check: Check): Promise<number> {
    // Each request brings new text, whose hash no map has seen.
    const texts = tokens.map((token) => token.toString('latin1'))
    const before = process.cpuUsage()
    for (const text of texts) assert.ok(await check(text))
    const { user, system } = process.cpuUsage(before)
    return (user + system) / USERS
  }
  return { ours: () => measure(jwt.validateToken), peer: () => measure((token) => app.jwt.verify(token)) }
}

const rounds = Number(process.argv[2] ?? 1)
const results: Record<string, Record<'ours' | 'peer', number[]>> = {}
for (const [name, alg, isCached] of [
  ['newHs256', 'HS256', false],
  ['newRs256', 'RS256', false],
  ['known', 'HS256', true],
] as const) {
  const turns = await contest(alg, isCached)
  await interleave(['ours', 'peer'], 3, (side) => turns[side]())
  results[name] = await interleave(['ours', 'peer'], rounds, (side) => turns[side]())
}
console.log(JSON.stringify(results))
