import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { Chain, setUser } from 'fastify-ginx'
import { createApp } from './http.js'
import { captureLog } from './log.js'

const signIn = async (request) => {
  const { user, tenant } = request.query
  if (user) setUser(request, { id: user, tenant })
}

/** An app behind `steps`. `?user=` and `?tenant=` sign a request in, and `?status=` sets the handler's status. */
export async function serveBehind(t, ...steps) {
  const { lines, stream } = captureLog('warn')
  const app = createApp(t, { trustProxy: true, logger: { level: 'warn', stream } })
  await app.register([signIn, ...steps].reduce((chain, step) => chain.use(step), new Chain()).build())
  app.get('/', async (request, reply) => reply.code(Number(request.query.status ?? 200)).send('done'))
  const get = (url = '/', headers = {}) => app.inject({ url, headers })
  async function statuses(...urls) {
    const seen = []
    for (const url of urls) seen.push((await get(url)).statusCode)
    return seen
  }
  /** How many of `count` requests are let through. */
  const passing = async (count) => (await statuses(...Array(count).fill('/'))).filter((code) => code === 200).length
  return { app, lines, get, statuses, passing }
}

export function limitHeaders({ headers }) {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => /ratelimit|retry-after/.test(name)))
}

/** Collects a channel's messages until the test ends. */
export function collect(t, channel) {
  const messages = []
  const listener = (message) => messages.push(message)
  subscribe(channel, listener)
  t.teardown(() => void unsubscribe(channel, listener))
  return messages
}

export const summary = ({ outcome, reason, status }) => [outcome, reason, status].filter(Boolean).join(' ')
