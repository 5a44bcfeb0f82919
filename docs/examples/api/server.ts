import { explain } from 'fastify-ginx'
import { buildApp } from './app.js'

const app = await buildApp(process.env)

if (process.argv.includes('--explain')) {
  console.log(String(await explain(app)))
  await app.close()
} else {
  // Requests in flight finish, the log is flushed, and the process then ends by itself.
  for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => void app.close())
  const url = await listen()
  console.log(`Listening on ${url}. Try:

  curl -i ${url}/public/articles    # twice: X-Cache is MISS, then HIT
  curl -i ${url}/api/me             # 401
  curl -i ${url}/slow               # 408 after a second
  curl -i ${url}/public/articles -A crawler    # three times: 429
  curl ${url}/public/openapi.json   # says which routes need a token

  login() { curl -s ${url}/api/login -H 'Content-Type: application/json' -d "{\\"username\\":\\"$1\\",\\"password\\":\\"$1-password\\"}" | cut -d'"' -f4; }
  ALICE=$(login alice) BOB=$(login bob)

  curl -i ${url}/api/me -H "Authorization: Bearer $BOB"
  curl -i ${url}/api/admin/stats -H "Authorization: Bearer $BOB"      # 403
  curl -i ${url}/api/admin/stats -H "Authorization: Bearer $ALICE"
  curl -i ${url}/api/articles/1 -X DELETE -H "Authorization: Bearer $ALICE"
  curl -i ${url}/api/refresh -X POST -H "Authorization: Bearer $BOB"
  curl -i ${url}/api/logout-everywhere -X POST -H "Authorization: Bearer $ALICE"
`)
}

/** On `PORT`; without one on 3000, or on any free port if that is taken. */
async function listen(): Promise<string> {
  const { PORT } = process.env
  try {
    return await app.listen({ host: '127.0.0.1', port: Number(PORT ?? 3000) })
  } catch (error) {
    if (PORT !== undefined || (error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error
    return app.listen({ host: '127.0.0.1', port: 0 })
  }
}
