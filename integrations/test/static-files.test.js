import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import files from '@fastify/static'
import Fastify from 'fastify'
import { auth, Chain, pathIs } from 'fastify-ginx'
import { bearer } from '../support/checks.js'
import { HOME } from '../support/samples.js'
import { checkChain, listen, open } from '../support/site.js'

const load = await open('static-files')
const root = join(HOME, 'build/static-files/public')
mkdirSync(join(root, 'admin'), { recursive: true })
writeFileSync(join(root, 'index.html'), 'home')
writeFileSync(join(root, 'admin/index.html'), 'secret')
const { send } = await listen(t, await (await load('app.js')).createApp(root))

t.test('the shared checks', (t) => checkChain(t, { send }))

t.test('a public file is cached', async (t) => {
  await send('/')
  t.has(await send('/'), { text: 'home', headers: { 'x-cache': 'HIT' } })
})

t.test('a file in the guarded folder is guarded by each of its paths', async (t) => {
  t.equal((await send('/admin/', { headers: await bearer('ann') })).text, 'secret')
  for (const path of [
    '/admin',
    '/admin/',
    '/admin/index.html',
    '//admin/index.html',
    '/%61dmin/',
    '/admin%2Findex.html',
  ]) {
    t.not((await send(path)).text, 'secret', path)
  }
})

t.test("a guard on the file's own path leaves its folder's open", async (t) => {
  const app = Fastify()
  await app.register(new Chain().when(pathIs('/admin/index.html'), auth({ jwt: (await load('chain.js')).jwt })).build())
  await app.register(files, { root })
  const { send } = await listen(t, app)
  t.strictSame([(await send('/admin/index.html')).status, (await send('/admin/')).text], [401, 'secret'])
})
