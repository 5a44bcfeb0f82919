import { buildApp } from './app.js'
import { startProvider } from './provider.js'

const [customers, staff] = await Promise.all([startProvider(), startProvider()])
const app = await buildApp({ customers, staff })
app.addHook('onClose', () => Promise.all([customers.stop(), staff.stop()]))
for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => void app.close())

const url = await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3001) })
console.log(`Listening on ${url}. Ann is an admin at acme and a viewer at globex; Sam is on the staff. Try:

  token() { curl -s $1/token -d grant_type=password -d username=$2 -d organization=$3 | cut -d'"' -f4; }
  ACME=$(token ${customers.issuer} ann acme) GLOBEX=$(token ${customers.issuer} ann globex) SAM=$(token ${staff.issuer} sam)
  JSON='Content-Type: application/json'

  curl -i ${url}/orgs/acme/projects -H "Authorization: Bearer $ACME" -H "$JSON" -d '{"name":"Rocket"}'
  curl -i ${url}/orgs/globex/projects -H "Authorization: Bearer $ACME"    # 403: the token is for acme
  curl -i ${url}/orgs/globex/projects -H "Authorization: Bearer $GLOBEX"
  curl -i ${url}/orgs/globex/projects -H "Authorization: Bearer $GLOBEX" -H "$JSON" -d '{"name":"Dome"}'    # 403: a viewer

  KEY=$(curl -s ${url}/orgs/acme/keys -H "Authorization: Bearer $ACME" -H "$JSON" -d '{"scopes":["projects:read"]}' | cut -d'"' -f4)
  curl -i ${url}/orgs/acme/projects -H "X-API-Key: $KEY"    # twice: X-Cache is MISS, then HIT
  curl -i ${url}/orgs/acme/projects -H "X-API-Key: $KEY" -H "$JSON" -d '{"name":"Anvil"}'    # 403: insufficient scope

  curl -i ${url}/orgs/acme/keys -H "Authorization: Bearer $SAM" -H "$JSON" -d '{"scopes":[]}'    # 403: a denial
  curl -i ${url}/orgs/acme/usage -H "Authorization: Bearer $SAM"    # the token and the key spent one quota
`)
