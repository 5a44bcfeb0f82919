import { warnOnce } from '../common/warn.js'
import type { Checker } from './engine.js'
import { originOf } from './rbac.js'
import type { Rbac, RbacQuestions } from './types.js'

export const METHODS = {
  any: 'hasPermission',
  role: 'hasRolePermission',
  user: 'hasUserPermission',
  membership: 'userHasRole',
} as const

/** Asks a wrapper or stand-in, which `createRbac` did not make, through its `method`. Only `true` allows. */
export function askStandIn(owner: string, rbac: Rbac, method: (typeof METHODS)[keyof typeof METHODS]): Checker {
  const warn = warnOnce('GINX_RBAC_WRAPPER_WITHOUT_TENANTS')

  /** Whoever must agree. */
  function judgesIn(tenant: string | undefined): RbacQuestions[] {
    // One without the method knows no tenants, so all that it knows is global.
    if (tenant === undefined || typeof rbac.forTenant !== 'function') return [rbac]
    const view = rbac.forTenant(tenant)
    const original = originOf(rbac)?.service
    if (original === undefined || original[method] === rbac[method]) return [view]
    // The view alone would skip the wrapper's rule, and the wrapper alone the denials of the tenant's roles.
    warn(
      `${owner}: the service's wrapper replaces ${method} but not forTenant, so in a tenant both must allow; wrap forTenant too`,
    )
    return [rbac, view]
  }

  async function ask(tenant: string | undefined, userId: string, subject: string, ...rest: string[]): Promise<boolean> {
    for (const judge of judgesIn(tenant)) {
      if ((await judge[method](userId, subject, ...(rest as [action: string]))) !== true) return false
    }
    return true
  }

  return {
    allows: (userId, _source, resource, action, _tokenRoles, tenant) => ask(tenant, userId, resource, action),
    holdsRole: async (userId, wanted, _tokenRoles, tenant) =>
      (await Promise.all(wanted.map((role) => ask(tenant, userId, role)))).includes(true),
  }
}
