import t from 'tap'
import { bearer } from '../support/checks.js'
import { checkChain, checkTenants, listen, open } from '../support/site.js'

const load = await open('graphql')
const { send } = await listen(t, await (await load('app.js')).createApp())
const query = (text) => `/graphql?query=${encodeURIComponent(text)}`

const api = {
  article: (id) => query(`{ article(id: "${id}") { id views } }`),
  me: query('{ me { id views } }'),
  stats: query('{ stats { users } }'),
  data: (body) => Object.values(body.data)[0],
}

t.test('the shared checks', (t) => checkChain(t, { send, api }))

t.test('a 200 with errors is not stored', async (t) => {
  for (let round = 0; round < 2; round++) {
    const { status, headers, text } = await send(
      query('{ a: article(id: "1") { id } b: article(id: "broken") { id } }'),
    )
    t.strictSame([status, headers['x-cache']], [200, 'MISS'])
    t.match(JSON.parse(text), { data: { a: { id: '1' } }, errors: [{ message: 'internal server error' }] })
  }
})

t.test('a permission that is taken away holds at once', async (t) => {
  const init = { headers: await bearer('ann') }
  t.equal((await send(api.stats, init)).status, 200)
  await (await load('chain.js')).rbac.unassignRole('ann', 'admin')
  t.equal((await send(api.stats, init)).status, 403)
})

t.test("the chain's refusals and a bad query have the same format", async (t) => {
  const refused = await send(api.me, { headers: { authorization: 'Bearer bad' } })
  t.match([refused.status, JSON.parse(refused.text)], [401, { errors: [{ extensions: { status: 401 } }] }])
  const bad = await send(query('{ nothing }'))
  t.match([bad.status, JSON.parse(bad.text)], [400, { errors: [{ message: /nothing/, extensions: { status: 400 } }] }])
})

t.test("a check asks in the caller's tenant", (t) => checkTenants(t, load, api.stats))
