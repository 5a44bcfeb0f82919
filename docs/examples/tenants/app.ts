import Fastify, { type FastifyInstance } from 'fastify'
import {
  anyOf,
  apiKey,
  auth,
  cache,
  Chain,
  combineIssuers,
  createJwt,
  createRbac,
  logger,
  pathMatches,
  rateLimitPerMonth,
  readPolicyFile,
  recovery,
  requestId,
  type ClaimMap,
  type JwtClaims,
  type User,
} from 'fastify-ginx'
import { addKeyRoutes } from './keys.js'
import { addRoutes } from './routes.js'

/** An identity provider, as its OpenID configuration describes it. */
export interface Provider {
  issuer: string
  jwks: string
}

export const AUDIENCE = 'projects-api'

/** Requests a month, by the limiter's key. Everyone else is on the free plan. */
const PLANS = new Map([['tenant:customers:acme', 10_000]])
const FREE_PLAN = 10

/** A token without a tenant would be confined to none, and would not count against any tenant's quota. */
function organisationOf({ org_id: id }: JwtClaims): unknown {
  if (id === undefined || id === null) throw new Error('the token names no organisation')
  return id
}

export async function buildApp(providers: Record<'customers' | 'staff', Provider>): Promise<FastifyInstance> {
  const verify = ({ issuer, jwks }: Provider, claims?: ClaimMap) =>
    createJwt({ issuer, jwks, audience: AUDIENCE, claims })
  const customers = verify(providers.customers, { tenant: organisationOf })
  const staff = verify(providers.staff)
  /** By digest. In a real app, a table. */
  const keys = new Map<string, User>()
  const caller = anyOf(
    auth({ jwt: combineIssuers({ customers, staff }) }),
    apiKey({ find: (digest) => keys.get(digest) }),
  )

  const rbac = createRbac()
  await rbac.load(await readPolicyFile('docs/examples/tenants/policy.yaml'))
  const quota = rateLimitPerMonth({ key: 'tenant', limit: (key) => PLANS.get(key) ?? FREE_PLAN })
  const isProjects = pathMatches(/^\/orgs\/[^/]+\/projects$/)

  const chain = new Chain()
    .use(requestId())
    .use(recovery())
    .use(logger())
    .use(caller)
    .when(isProjects, quota)
    .when(isProjects, cache({ ttl: '1m', perUser: true }))

  const app = Fastify()
  app.addHook('onClose', () => Promise.all([customers.close(), staff.close(), rbac.close()]))
  await app.register(chain.build())
  addRoutes(app, rbac, quota)
  addKeyRoutes(app, rbac, keys)
  return app
}
