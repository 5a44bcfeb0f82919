import { readPolicyFile } from 'fastify-ginx'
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
