import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import t from 'tap'
import { logLines, over } from '../support/checks.js'
import { extract, HOME, passes } from '../support/samples.js'
import { checkChain } from '../support/site.js'

for (const [script, bundle] of Object.entries({ 'commonjs.sh': 'server.cjs', 'module.sh': 'server.mjs' })) {
  t.test(bundle, async (t) => {
    const folder = extract('esbuild')
    // The package has a folder of this name too.
    mkdirSync(join(folder, 'lib'))
    renameSync(join(folder, 'service.ts'), join(folder, 'lib/service.ts'))
    writeFileSync(join(folder, 'service.ts'), "export * from './lib/service.js'")
    t.notMatch(await passes(t, folder, `sh ${script}`), /warning/i)

    // Away from node_modules, so that the bundle has only itself.
    const away = mkdtempSync(join(tmpdir(), 'ginx-bundle-'))
    t.teardown(() => rmSync(away, { recursive: true }))
    cpSync(join(folder, 'dist'), join(away, 'dist'), { recursive: true })
    const env = { ...process.env, PORT: '0', NODE_OPTIONS: '' }
    const server = spawn(process.execPath, ['--enable-source-maps', join(away, 'dist', bundle)], {
      env,
      stdio: ['ignore', 'pipe', 'inherit'],
    })
    const exited = once(server, 'exit')
    t.teardown(() => (server.kill(), exited))
    const [origin] = await Promise.race([once(server.stdout, 'data'), exited])
    await checkChain(t, { send: over(String(origin).trim()) })

    const { stack } = logLines().find(({ msg }) => msg === 'error recovered').err
    t.match(stack, /lib\/service\.ts:\d+/, "a logged stack keeps the app's frames")
  })
}

t.test('the package does not use import.meta', async (t) => {
  const dist = join(HOME, 'node_modules/fastify-ginx/dist')
  const sources = readdirSync(dist, { recursive: true }).filter((file) => file.endsWith('.js'))
  t.ok(sources.includes('index.js'))
  t.strictSame(
    sources.filter((file) => readFileSync(join(dist, file), 'utf8').includes('import.meta')),
    [],
  )
})
