import type { Suite } from '../suite.js'
import { HTTP_SUITES } from './http.js'
import { quotaKeys, quotasInMemory, quotasOnRedis, twoLimiters } from './limiters.js'
import { cacheMemory, growth, limiterMemory, permissions } from './process.js'
import { policyFile, tenants } from './rbac.js'

export const SUITES: Record<string, Suite> = {
  ...HTTP_SUITES,
  permissions,
  tenants,
  policy: policyFile,
  limiters: twoLimiters,
  quotas: quotasInMemory,
  'quotas-redis': quotasOnRedis,
  'quota-keys': quotaKeys,
  memory: limiterMemory,
  entries: cacheMemory,
  growth,
}
