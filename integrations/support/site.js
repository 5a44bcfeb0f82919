import { readPolicyFile, setUser } from 'fastify-ginx'
import { over, sharedChecks } from './checks.js'
import { compile, extract } from './samples.js'

/** A page's samples, ready to import, with the policy loaded. */
export async function open(page) {
  const load = compile(extract(page))
  const { rbac } = await load('chain.js')
  await rbac.load(await readPolicyFile(process.env.POLICY_FILE))
  return load
}

/** Listens on loopback until the test ends. */
export async function listen(t, app) {
  const origin = await app.listen({ host: '127.0.0.1', port: 0 })
  t.teardown(() => (app.server.closeAllConnections(), app.close()))
  return { origin, send: over(origin) }
}

export async function checkChain(t, site) {
  for (const [name, check] of Object.entries(sharedChecks(site))) await t.resolves(check, name)
}

/** A check inside a handler must count the roles and denials of the caller's tenant, as a guard does. */
export async function checkTenants(t, load, stats) {
  const { rbac } = await load('chain.js')
  await rbac.createRole('suspended')
  await rbac.addRoleDenial('suspended', 'stats', 'read')
  await rbac.assignRole('cat', 'admin')
  await rbac.forTenant('acme').assignRole('cat', 'suspended')
  await rbac.forTenant('acme').assignRole('dan', 'admin')

  const app = await (await load('app.js')).createApp()
  app.addHook('onRequest', async (request) => setUser(request, JSON.parse(request.headers['x-user'])))
  const { send } = await listen(t, app)
  for (const [id, tenant, status] of [
    ['cat', 'acme', 403],
    ['cat', 'globex', 200],
    ['dan', 'acme', 200],
    ['dan', 'globex', 403],
  ]) {
    const response = await send(stats, { headers: { 'x-user': JSON.stringify({ id, tenant }) } })
    t.equal(response.status, status, `${id} in ${tenant}`)
  }
}
