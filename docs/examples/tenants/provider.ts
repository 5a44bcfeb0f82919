import { OAuth2Server, type MutableToken, type TokenRequestIncomingMessage } from 'oauth2-mock-server'
import { AUDIENCE, type Provider } from './app.js'

const ALL_SCOPES = 'projects:read projects:write usage:read keys:write'

/** A stand-in for a real identity provider, on loopback. It signs in anyone, to any `organization` that they ask for. */
export async function startProvider(): Promise<Provider & { stop(): Promise<void> }> {
  const server = new OAuth2Server()
  await server.issuer.keys.generate('ES256')
  await server.start(0, '127.0.0.1')
  const issuer = (server.issuer.url = `http://127.0.0.1:${server.address().port}`)

  server.service.on('beforeTokenSigning', ({ payload }: MutableToken, { body }: TokenRequestIncomingMessage) => {
    const { organization } = body as { organization?: string }
    Object.assign(payload, { aud: AUDIENCE, org_id: organization, scope: payload.scope ?? ALL_SCOPES })
  })
  return { issuer, jwks: `${issuer}/jwks`, stop: () => server.stop() }
}
