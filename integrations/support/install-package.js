// Puts a copy of the built package in node_modules. Bundlers and Jest treat a link differently from an installed package.
import { cpSync, mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const root = fileURLToPath(new URL('../..', import.meta.url))
const target = join(root, 'integrations/node_modules/fastify-ginx')
const { dependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))

rmSync(target, { recursive: true, force: true })
for (const name of ['package.json', 'policy.schema.json', 'dist']) {
  cpSync(join(root, name), join(target, name), { recursive: true, filter: (path) => !path.endsWith('.map') })
}
// The tools here bring other versions of some of them.
for (const name of Object.keys(dependencies)) {
  const link = join(target, 'node_modules', name)
  mkdirSync(dirname(link), { recursive: true })
  symlinkSync(join(root, 'node_modules', name), link, 'junction')
}
