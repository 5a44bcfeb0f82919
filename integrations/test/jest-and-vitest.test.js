import { cpSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { compile, extract, HOME, passes, run } from '../support/samples.js'

function project() {
  const folder = extract('jest-and-vitest')
  cpSync(join(HOME, 'fixtures/checks.spec.js'), join(folder, 'checks.spec.js'))
  return folder
}

t.test('Vitest', async (t) => {
  t.match(await passes(t, project(), 'vitest run --globals --root .'), /Tests +13 passed/)
})

t.test('Jest with ts-jest', async (t) => {
  const folder = project()
  writeFileSync(join(folder, 'package.json'), '{}')
  cpSync(join(HOME, 'fixtures/nestjs/tsconfig.json'), join(folder, 'tsconfig.json'))
  t.match(await passes(t, folder, 'jest --runInBand'), /Tests: +13 passed/)
})

t.test('Jest with Babel', async (t) => {
  const folder = project()
  compile(folder)
  writeFileSync(join(folder, 'package.json'), '{}')
  const output = await passes(t, folder, String.raw`jest --runInBand --config jest.babel.config.cjs 'spec\.js$'`)
  t.match(output, /Tests: +13 passed/)
})

t.test('Jest without the setting fails as the page says', async (t) => {
  const folder = project()
  writeFileSync(join(folder, 'package.json'), '{}')
  writeFileSync(join(folder, 'plain.spec.js'), "require('fastify-ginx')")
  t.match((await run(folder, 'jest --config package.json plain')).output, 'Must use import to load ES Module')
})
