import { randomUUID } from 'node:crypto'
import type { FastifyInstance } from 'fastify'
import { abortWithError, createApiKey, type Rbac, type User } from 'fastify-ginx'
import { allow, tenantOf } from './access.js'

// Without keys:write, so that a leaked key cannot make another.
const SCOPE = { enum: ['projects:read', 'projects:write', 'usage:read'] }
const NEW_KEY = { type: 'object', required: ['scopes'], properties: { scopes: { type: 'array', items: SCOPE } } }

export function addKeyRoutes(app: FastifyInstance, rbac: Rbac, keys: Map<string, User>): void {
  app.post<{ Body: { scopes: string[] } }>(
    '/orgs/:org/keys',
    { ...allow(rbac, 'keys', 'create'), schema: { body: NEW_KEY } },
    async (request, reply) => {
      const tenant = tenantOf(request)
      const { key, digest, hint } = createApiKey({ prefix: 'demo' })
      // A key is a user of its own, with an id that no issuer can give.
      const id = `key:${randomUUID()}`
      await rbac.forTenant(tenant).assignRole(id, 'editor')
      keys.set(digest, { id, tenant, scopes: request.body.scopes })
      return reply.code(201).header('Cache-Control', 'no-store').send({ key, id, hint })
    },
  )

  app.delete<{ Params: { id: string } }>(
    '/orgs/:org/keys/:id',
    allow(rbac, 'keys', 'delete'),
    async (request, reply) => {
      const tenant = tenantOf(request)
      const { id } = request.params
      const [digest] = [...keys].find(([, user]) => user.id === id && user.tenant === tenant) ?? []
      if (digest === undefined) return abortWithError(reply, 404, 'no such key')
      keys.delete(digest)
      await rbac.forTenant(tenant).unassignRole(id, 'editor')
      return reply.code(204).send()
    },
  )
}
