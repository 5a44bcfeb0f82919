import { once } from 'node:events'
import http from 'node:http'
import { OAuth2Server } from 'oauth2-mock-server'
import { createTestClock } from 'fastify-ginx/testing'
import { createService, outcome } from './tokens.js'

/** A real OpenID provider on loopback. Its `fault`, when set, answers in its place; `pass()` hands back to it. */
export async function startProvider(t, alg = 'ES256') {
  const { issuer, service } = new OAuth2Server()
  const server = http.createServer((request, response) => {
    const pass = () => service.requestHandler(request, response)
    if (request.url === '/jwks') provider.fetches++
    return provider.fault ? provider.fault(response, pass) : pass()
  })
  const stop = () => server.close().closeAllConnections()
  t.teardown(stop)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  issuer.url = `http://127.0.0.1:${server.address().port}`
  await issuer.keys.generate(alg, { kid: 'first' })

  const provider = {
    issuer,
    stop,
    fetches: 0,
    errors: [],
    token: (kid = 'first', claims = { sub: 'ann', aud: 'api' }) =>
      issuer.buildToken({ kid, expiresIn: 86_400, scopesOrTransform: (_, payload) => Object.assign(payload, claims) }),
    connect(jwks, options) {
      jwks = { url: `${issuer.url}/jwks`, onError: (error) => provider.errors.push(error), ...jwks }
      const made = createService(t, { jwks, issuer: issuer.url, audience: 'api', clock: createTestClock(), ...options })
      return { ...made, check: (raw) => outcome(made.jwt.validateToken(raw)) }
    },
  }
  return provider
}
