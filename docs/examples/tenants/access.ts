import type { FastifyRequest } from 'fastify'
import { requirePermission, requireScope, type Guard, type Rbac } from 'fastify-ginx'

/** The tenant in the path, under the name that `combineIssuers` gives it. */
export function tenantOf(request: FastifyRequest): string {
  return `customers:${(request.params as { org: string }).org}`
}

/** A route's guards: the credential needs the scope, and its user the permission in the path's tenant. */
export function allow(rbac: Rbac, resource: string, action: string): { onRequest: Guard[] } {
  const scope = `${resource}:${action === 'read' ? 'read' : 'write'}`
  return { onRequest: [requireScope(scope), requirePermission(rbac, resource, action, { tenant: tenantOf })] }
}
