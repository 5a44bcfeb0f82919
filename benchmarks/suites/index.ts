import type { Suite } from '../suite.js'
import { HTTP_SUITES } from './http.js'
import { cacheMemory, growth, limiterMemory, permissions } from './process.js'

export const SUITES: Record<string, Suite> = {
  ...HTTP_SUITES,
  permissions,
  memory: limiterMemory,
  entries: cacheMemory,
  growth,
}
