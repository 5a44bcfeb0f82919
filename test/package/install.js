// Installs the package outside the checkout, as its users will. It needs the npm registry, so `npm test` leaves it out.
import { execFile } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import t from 'tap'

t.setTimeout(900_000)
const root = mkdtempSync(join(tmpdir(), 'ginx-install-'))
t.teardown(() => rmSync(root, { recursive: true, force: true }))

// Neither the test runner's loaders nor the outer npm's settings may reach the programs under test.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(npm_|NODE_OPTIONS|NODE_V8|_?TAP)/.test(name)),
)

async function run(cwd, program, ...words) {
  try {
    return (await promisify(execFile)(program, words, { cwd, env })).stdout
  } catch (error) {
    throw new Error(`${program} ${words.join(' ')} failed:\n${error.stdout}${error.stderr}`, { cause: error })
  }
}

async function createProject(name, ...packages) {
  const folder = join(root, name)
  mkdirSync(folder)
  writeFileSync(join(folder, 'package.json'), '{ "private": true }')
  cpSync('test/package/consumer', folder, { recursive: true })
  await run(folder, 'npm', 'install', '--prefer-offline', ...packages)
  return folder
}

const [{ filename, files }] = JSON.parse(
  await run('.', 'npm', 'pack', '--json', '--ignore-scripts', '--pack-destination', root),
)
const tarball = join(root, filename)
const nodes = { [parseInt(process.versions.node)]: process.execPath }
nodes[22] = join(await createProject('node22', 'node@22'), 'node_modules/.bin/node')

t.test('the tarball holds the package and nothing else, and passes the packaging checks', async (t) => {
  const besideCode = files.map(({ path }) => path).filter((path) => !/^dist\/.*\.(js|d\.ts)$/.test(path))
  const manual = readdirSync('docs', { recursive: true })
    .filter((name) => /\.(md|svg)$/.test(name))
    .map((name) => `docs/${name}`)
  t.same(besideCode.sort(), ['LICENSE', 'README.md', ...manual, 'package.json', 'policy.schema.json'].sort())
  await t.resolves(run('.', 'npx', 'publint', 'run', '--strict', tarball))
  // Node 20.19 lets require() load ES modules, which this rule does not know.
  await t.resolves(run('.', 'npx', 'attw', tarball, '--profile', 'esm-only'))
})

for (const [name, source] of [
  ['tarball', tarball],
  ['git', `git+${pathToFileURL(resolve('.'))}`],
]) {
  t.test(`installed from ${name}, it serves a guarded route`, async (t) => {
    t.setTimeout(600_000)
    const folder = await createProject(name, 'fastify', source)
    for (const client of ['ioredis', 'redis', 'pg', 'libsql']) t.notOk(existsSync(join(folder, 'node_modules', client)))
    for (const [version, node] of Object.entries(nodes)) {
      for (const loader of ['import', 'require']) {
        t.same(
          JSON.parse(await run(folder, node, 'serve.cjs', loader)),
          {
            node: Number(version),
            statuses: [401, 403, 200],
            subpaths: { redis: true, sql: true, retry: true, testing: true },
          },
          `${loader} on Node ${version}`,
        )
      }
    }
  })
}

t.test('a strict TypeScript app compiles against it', async (t) => {
  t.setTimeout(600_000)
  const { devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'))
  const tools = ['fastify', 'typescript', '@types/node', '@fastify/type-provider-json-schema-to-ts']
  const folder = await createProject('types', tarball, ...tools.map((name) => `${name}@${devDependencies[name]}`))
  writeFileSync(
    join(folder, 'required.cts'),
    "import ginx = require('fastify-ginx')\nnew ginx.Chain().use(ginx.timeout())",
  )
  const flags = '--noEmit --strict --exactOptionalPropertyTypes --module nodenext --target es2022 --types node'.split(
    ' ',
  )
  await t.resolves(run(folder, 'npx', 'tsc', ...flags, 'types.mts', 'required.cts'))
})
