import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { buildSync } from 'esbuild'

export const HOME = fileURLToPath(new URL('..', import.meta.url))
export const PAGES = join(HOME, '../docs/integrations')

/** A page's code blocks that have a title, by that title. */
export function samplesOf(page) {
  const text = readFileSync(join(PAGES, `${page}.md`), 'utf8').replaceAll('\r\n', '\n')
  return new Map([...text.matchAll(/^```\w+ title="(.+?)"\n(.*?)^```/gms)].map(([, name, code]) => [name, code]))
}

/** Writes the shared samples, then those of `pages`, to a new folder of that name under build/. */
export function extract(name, pages = [name]) {
  const folder = join(HOME, 'build', name)
  rmSync(folder, { recursive: true, force: true })
  mkdirSync(folder, { recursive: true })
  cpSync(join(HOME, 'fixtures/service.ts'), join(folder, 'service.ts'))
  for (const page of ['README', ...pages]) {
    for (const [file, code] of samplesOf(page)) writeFileSync(join(folder, file), code)
  }
  Object.assign(process.env, {
    JWT_SECRET: 'a secret of more than thirty-two bytes',
    SESSION_SECRET: 'another secret of more than thirty-two bytes',
    ACCESS_LOG: join(folder, 'access.log'),
    POLICY_FILE: join(HOME, 'fixtures/policy.json'),
  })
  return folder
}

/** Strips the types from a folder's files, and returns a function that imports one. types.test.js checks them. */
export function compile(folder) {
  const entryPoints = readdirSync(folder).flatMap((file) => (file.endsWith('.ts') ? [join(folder, file)] : []))
  buildSync({ entryPoints, outdir: folder, format: 'esm' })
  return (file) => import(pathToFileURL(join(folder, file)))
}

/** Runs a shell command with the installed tools on its path. Resolves to its exit code and all that it printed. */
export function run(folder, command) {
  const PATH = join(HOME, 'node_modules/.bin') + delimiter + process.env.PATH
  // NODE_OPTIONS holds tap's loaders.
  const env = { ...process.env, PATH, NODE_OPTIONS: '', NO_COLOR: '1' }
  return new Promise((resolve) => {
    execFile('sh', ['-c', command], { cwd: folder, env }, (error, stdout, stderr) => {
      resolve({ code: error ? (error.code ?? error.signal) : 0, output: stdout + stderr })
    })
  })
}

export async function passes(t, folder, command) {
  const { code, output } = await run(folder, command)
  t.equal(code, 0, command.split('\n')[0], { output })
  return output
}
