import type { FastifyInstance } from 'fastify'
import { requireUserId, type RateLimiter, type Rbac } from 'fastify-ginx'
import { allow, tenantOf } from './access.js'

interface Project {
  name: string
  createdBy: string
}

const NEW_PROJECT = { type: 'object', required: ['name'], properties: { name: { type: 'string', maxLength: 100 } } }

export function addRoutes(app: FastifyInstance, rbac: Rbac, quota: RateLimiter): void {
  // A guard decides who gets in. To touch only that tenant's data is the handler's job.
  const projects = new Map<string, Project[]>()

  app.get('/orgs/:org/projects', allow(rbac, 'projects', 'read'), async (request) => {
    return projects.get(tenantOf(request)) ?? []
  })

  // A write drops the cached responses of its path, for every user.
  app.post<{ Body: { name: string } }>(
    '/orgs/:org/projects',
    { ...allow(rbac, 'projects', 'create'), schema: { body: NEW_PROJECT } },
    async (request, reply) => {
      const tenant = tenantOf(request)
      const project = { name: request.body.name, createdBy: requireUserId(request) }
      projects.set(tenant, [...(projects.get(tenant) ?? []), project])
      return reply.code(201).send(project)
    },
  )

  app.get('/orgs/:org/usage', allow(rbac, 'usage', 'read'), async (request) => {
    const { limit, remaining, reset } = await quota.peek(`tenant:${tenantOf(request)}`)
    return { limit, remaining, resetsAt: new Date(reset * 1000) }
  })
}
