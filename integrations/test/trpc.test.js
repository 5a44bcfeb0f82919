import t from 'tap'
import { createTRPCClient, httpBatchLink, httpBatchStreamLink } from '@trpc/client'
import { bearer } from '../support/checks.js'
import { checkChain, checkTenants, listen, open } from '../support/site.js'

const load = await open('trpc')
const { origin, send } = await listen(t, await (await load('app.js')).createApp())
const clientFor = (headers, link = httpBatchLink) =>
  createTRPCClient({ links: [link({ url: `${origin}/trpc`, headers })] })
const codeOf = (call) => call.catch((error) => error.data?.code)

t.test('the shared checks', (t) => {
  const article = (id) => `/trpc/article?input=${encodeURIComponent(JSON.stringify(id))}`
  return checkChain(t, {
    send,
    api: { article, me: '/trpc/me', stats: '/trpc/admin.stats', data: (body) => body.result.data },
  })
})

for (const link of [httpBatchLink, httpBatchStreamLink]) {
  t.test(`${link.name}: each call of a batch is checked, and a failure is never replayed`, async (t) => {
    const batch = async (headers) => {
      const client = clientFor(headers, link)
      return (await Promise.all([client.article.query('2'), codeOf(client.admin.stats.query())]))[1]
    }
    t.strictSame(await batch(await bearer('ann')), { users: 2 })
    t.equal(await batch(await bearer('bob')), 'FORBIDDEN')
    t.equal(await batch({}), 'UNAUTHORIZED')

    const client = clientFor({}, link)
    const halfBroken = () => Promise.all([client.article.query('3'), codeOf(client.article.query('broken'))])
    const [first, second] = [await halfBroken(), await halfBroken()]
    t.equal(first[1], 'INTERNAL_SERVER_ERROR')
    t.not(second[0].views, first[0].views)
  })
}

t.test("the stock client gets hits, and reads the chain's refusals", async (t) => {
  const client = clientFor({})
  t.strictSame(await client.article.query('4'), await client.article.query('4'))
  t.equal(await codeOf(clientFor({ authorization: 'Bearer bad' }).me.query()), 'UNAUTHORIZED')
})

t.test("a check asks in the caller's tenant", (t) => checkTenants(t, load, '/trpc/admin.stats'))
