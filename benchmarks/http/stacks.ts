import Fastify, { type FastifyInstance } from 'fastify'
import * as current from 'fastify-ginx'
import { importRelease } from '../release.js'
import { ITEM, LIMIT, ORIGIN, PATH, ROUTES, SECRET, USERS, type Environment } from './fixture.js'

async function buildStack(ginx: typeof current, { logFile }: Environment, isReal: boolean): Promise<FastifyInstance> {
  const rbac = ginx.createRbac()
  const users = Object.fromEntries((isReal ? USERS : ['ann']).map((id) => [id, { roles: ['admin'] }]))
  await rbac.load({ version: 1, roles: { admin: {} }, users })
  const chain = new ginx.Chain()
    .use(ginx.requestId())
    .use(ginx.logger({ destination: logFile }))
    .use(ginx.cors({ origins: [ORIGIN] }))
    .use(ginx.timeout({ after: '5s' }))
    .use(ginx.rateLimit({ rps: LIMIT, burst: LIMIT }))
    .use(ginx.auth({ jwt: ginx.createJwt({ secret: SECRET }) }))
  if (isReal) chain.use(ginx.rateLimitPerMinute({ key: 'user', limit: LIMIT }))
  const app = Fastify()
  await app.register(chain.use(ginx.requireRole(rbac, ['admin'])).build())
  for (const url of isReal ? ROUTES : [PATH]) app.get(url, async () => ITEM)
  return app
}

type Stack = (environment: Environment) => Promise<FastifyInstance>

export const fullStack: Stack = (environment) => buildStack(current, environment, false)
export const realStack: Stack = (environment) => buildStack(current, environment, true)
export const releasedStack: Stack = async (environment) => buildStack(await importRelease(), environment, false)
export const releasedRealStack: Stack = async (environment) => buildStack(await importRelease(), environment, true)
