import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import t from 'tap'
import { NestFactory } from '@nestjs/core'
import { FastifyAdapter } from '@nestjs/platform-fastify'
import { auth, cache, Chain, readPolicyFile } from 'fastify-ginx'
import { over } from '../support/checks.js'
import { extract, HOME, passes, samplesOf } from '../support/samples.js'
import { checkChain } from '../support/site.js'

// A CommonJS project with the compiler settings of `nest new`.
const folder = extract('nestjs')
cpSync(join(HOME, 'fixtures/nestjs'), folder, { recursive: true })
rmSync(join(folder, 'routes.ts'))
writeFileSync(join(folder, 'package.json'), '{}')
const require = createRequire(join(folder, 'dist/'))
const pass = { headers: { 'x-pass': 'yes' } }

await t.test("the samples and every subpath compile with module: commonjs and Node 10's resolution", async (t) => {
  const old = '--module commonjs --moduleResolution node10 --resolvePackageJsonExports false --ignoreDeprecations 6.0'
  await passes(t, folder, `tsc ${old}`)
  const subpaths = Object.keys(require('fastify-ginx/package.json').exports).filter((path) => /^\.\/\w+$/.test(path))
  const source = readFileSync(join(folder, 'subpaths.ts'), 'utf8')
  for (const path of subpaths) t.match(source, `'fastify-ginx${path.slice(1)}'`)
  t.equal(require('./subpaths').createTestClock(5).now(), 5)
})

async function start(t, app) {
  app.useLogger(false)
  await app.listen(0, '127.0.0.1')
  t.teardown(() => app.close())
  return over(await app.getUrl())
}

async function see(send, ...request) {
  const { status, headers } = await send(...request)
  return `${status} ${headers['x-cache']}`
}

t.test("the page's app", async (t) => {
  await require('./chain').rbac.load(await readPolicyFile(process.env.POLICY_FILE))
  const send = await start(t, await require('./app').createApp())
  await checkChain(t, { send })

  for (const path of ['/cached', '/cached/1']) {
    const seen = [await see(send, path, pass), await see(send, path, pass), await see(send, path)]
    t.strictSame(seen, ['200 MISS', '200 HIT', '403 BYPASS'], `a hit on ${path} comes after Nest's guard`)
  }
})

for (const order of ['before', 'after']) {
  t.test(`a plain cache that is registered ${order} NestFactory.create never skips a guard`, async (t) => {
    const warnings = []
    const listener = ({ code, message }) => code === 'GINX_CACHE_NESTJS' && warnings.push(message)
    process.on('warning', listener)
    t.teardown(() => process.off('warning', listener))

    const [adapter, chain] = [new FastifyAdapter(), new Chain().use(cache()).build()]
    if (order === 'before') await adapter.getInstance().register(chain)
    const app = await NestFactory.create(require('./app.module').AppModule, adapter, { logger: false })
    if (order === 'after') await app.register(chain)
    // As a GraphQL driver declares its route, whose resolvers have Nest's guards.
    await app.register(async (scope) => {
      scope.get('/driver', (request, reply) => reply.code(request.headers['x-pass'] ? 200 : 403).send('secret'))
    })
    const send = await start(t, app)

    for (const path of ['/secret', '/secret/1', '/driver']) {
      t.strictSame([await see(send, path, pass), await see(send, path)], ['200 BYPASS', '403 BYPASS'], path)
    }
    t.match(warnings, { length: 1, 0: /manual: true/ })
  })

  t.test(`app.use() with a chain that is registered ${order} NestFactory.create`, async (t) => {
    const [adapter, chain] = [new FastifyAdapter(), new Chain().use(auth({ jwt: require('./chain').jwt })).build()]
    if (order === 'before') await adapter.getInstance().register(chain)
    const app = await NestFactory.create(require('./app.module').AppModule, adapter, { logger: false })
    app.use('/files', (_request, response) => response.end('file'))
    if (order === 'after') await app.register(chain)
    const send = await start(t, app)
    t.equal((await send('/files')).status, order === 'before' ? 401 : 200)
  })
}

t.test('a Fastify app beside Nest is cached as usual', async (t) => {
  const app = new FastifyAdapter().getInstance()
  t.teardown(() => app.close())
  await app.register(new Chain().use(cache()).build())
  app.get('/', async () => 'open')
  await app.inject('/')
  t.equal((await app.inject('/')).headers['x-cache'], 'HIT')
})

t.test('ts-jest', async (t) => {
  writeFileSync(join(folder, 'jest.config.cjs'), samplesOf('jest-and-vitest').get('jest.config.cjs'))
  t.match(await passes(t, folder, 'jest app.spec.ts'), 'Tests:       1 passed')
})
