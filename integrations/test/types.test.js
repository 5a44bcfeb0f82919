import { readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { extract, HOME, PAGES, passes, samplesOf } from '../support/samples.js'

const pages = readdirSync(PAGES)
  .map((file) => file.replace(/\.md$/, ''))
  .filter((page) => page !== 'README' && samplesOf(page).size > 0)

t.test('every page with samples has a test', async (t) => {
  const tested = readdirSync(join(HOME, 'test')).map((file) => file.replace('.test.js', ''))
  t.strictSame(pages.sort(), tested.filter((name) => name !== 'types').sort())
})

t.test('the samples compile in strict mode', async (t) => {
  // Nest's have a compiler run of their own.
  for (const page of pages) if (page !== 'nestjs') extract(`types/${page}`, [page])
  const folder = join(HOME, 'build/types')
  const compilerOptions = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    module: 'nodenext',
    types: ['node', 'jest'],
  }
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions }))
  await passes(t, folder, 'tsc')
})
