import t from 'tap'
import { eventually, logLines } from '../support/checks.js'
import { checkChain, open } from '../support/site.js'

const load = await open('aws-lambda')
const { app, handler } = await load('lambda.js')
t.teardown(() => app.close())

/** An event of API Gateway's payload format 2.0. */
async function send(rawPath, { method = 'GET', headers = {} } = {}) {
  const requestContext = { http: { method, path: rawPath, sourceIp: '203.0.113.7' } }
  const result = await handler({ version: '2.0', rawPath, rawQueryString: '', headers, requestContext }, {})
  return { status: result.statusCode, headers: result.headers, text: result.body }
}

t.test('the shared checks', (t) => checkChain(t, { send }))

t.test("the client's address is the gateway's sourceIp", async (t) => {
  t.equal((await eventually(() => logLines().find(({ ip }) => ip))).ip, '203.0.113.7')
})
