import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { createApiKey, getScopes, getTenant, getUserId, getUserRoles } from 'fastify-ginx'

export const bearer = (token) => ({ authorization: `Bearer ${token}` })

/** A handler that answers with the request's user. */
export const whoAmI = async (request) => ({
  id: getUserId(request) ?? null,
  roles: getUserRoles(request),
  tenant: getTenant(request),
  scopes: getScopes(request),
})

/** The status with the user or the error, as in `'200 ann'`. */
export const summary = (response) => `${response.status} ${response.json().error ?? response.json().id}`

/** A table of API keys. `add(user)` gives the headers of a request with that user's new key. */
export function createKeyring() {
  const users = new Map()
  const asked = []
  return {
    users,
    asked,
    find: (digest) => (asked.push(digest), users.get(digest)),
    add(user) {
      const { key, digest } = createApiKey({ prefix: 'sk' })
      users.set(digest, user)
      return { 'x-api-key': key }
    },
  }
}

/** Collects decisions until the test ends. `take()` gives the new ones, as in `'auth refused missing_token 401'`. */
export function watchDecisions(t) {
  const seen = []
  const listener = (decision) => seen.push(decision)
  subscribe('fastify-ginx:decision', listener)
  t.teardown(() => void unsubscribe('fastify-ginx:decision', listener))
  const describe = ({ step, name, outcome, reason, status, dryRun }) =>
    [step, name, outcome, reason, status, dryRun && 'dry'].filter(Boolean).join(' ')
  return { seen, take: () => seen.splice(0).map(describe) }
}
