import { randomBytes } from 'node:crypto'
import helmet from '@fastify/helmet'
import swagger from '@fastify/swagger'
import Fastify, { type FastifyInstance } from 'fastify'
import {
  and,
  auth,
  cache,
  Chain,
  cors,
  createJwt,
  createRbac,
  custom,
  fromPlugin,
  logger,
  not,
  pathHasPrefix,
  pathIs,
  rateLimit,
  rateLimitPerMinute,
  readPolicyFile,
  recovery,
  requestId,
  requirePermission,
  timeout,
  withSecurity,
} from 'fastify-ginx'
import { addRoutes } from './routes.js'
import { addSessionRoutes } from './sessions.js'
import { openStores } from './stores.js'

/** A condition of your own is any function of the request. */
const isCrawler = custom((request) => /bot|crawler/i.test(request.headers['user-agent'] ?? ''), 'isCrawler')

export async function buildApp(env: NodeJS.ProcessEnv): Promise<FastifyInstance> {
  const stores = await openStores(env)
  // A random secret signs everyone out at a restart, and cannot be shared by several processes.
  const jwt = createJwt({ secret: env.JWT_SECRET ?? randomBytes(32), store: stores.revocations })
  const rbac = createRbac({ store: stores.permissions })
  await rbac.load(await readPolicyFile(env.POLICY_FILE ?? 'docs/examples/api/policy.yaml'))

  const isHealthCheck = pathIs('/health')
  const isLogin = pathIs('/api/login')
  const responses = cache({ ttl: '5m', store: stores.responses })
  const loginLimit = rateLimitPerMinute({
    name: 'login',
    limit: 5,
    store: stores.limits,
    refund: (_request, reply) => reply.statusCode === 200,
  })

  const chain = new Chain()
    .use(requestId())
    .use(recovery())
    .use(logger({ skip: isHealthCheck, destination: env.LOG_FILE }))
    .use(fromPlugin(helmet))
    .use(cors({ origins: [env.WEB_ORIGIN ?? 'http://localhost:5173'] }))
    .use(timeout({ after: '5s' }))
    .when(pathIs('/slow'), timeout({ after: '1s' }))
    .unless(isHealthCheck, rateLimit({ name: 'all', rps: 100, burst: 200, store: stores.limits }))
    .when(isCrawler, rateLimit({ name: 'crawlers', rps: 0.1, burst: 2, store: stores.limits }))
    .when(isLogin, loginLimit)
    .when(and(pathHasPrefix('/api/'), not(isLogin)), auth({ jwt }))
    .when(pathHasPrefix('/api/admin/'), requirePermission(rbac, 'admin', 'access'))
    .when(pathHasPrefix('/public/'), responses)

  const app = Fastify()
  app.addHook('onClose', async () => {
    await Promise.all([jwt.close(), rbac.close()])
    await stores.close()
  })
  await app.register(chain.build())
  await app.register(swagger, {
    openapi: { openapi: '3.1.0', info: { title: 'Articles', version: '1.0.0' } },
    transformObject: (document) => withSecurity(app, document),
  })
  app.get('/public/openapi.json', async () => app.swagger())
  addSessionRoutes(app, jwt, rbac)
  addRoutes(app, rbac, responses)
  return app
}
