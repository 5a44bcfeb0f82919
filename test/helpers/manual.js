import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))

export function read(file) {
  return readFileSync(join(ROOT, file), 'utf8')
}

/** The files under `folder` with this ending, as paths from the project's root. */
export function filesIn(folder, ending) {
  const names = readdirSync(join(ROOT, folder), { recursive: true })
  return names.filter((name) => name.endsWith(ending)).map((name) => join(folder, name))
}

export function codeBlocks(page) {
  return [...read(page).matchAll(/^```(\w+)\n(.*?)^```/gms)].map(([, language, text]) => ({ language, text }))
}

/** A reader's project: a folder with the package installed, a shell, and a server on a free port. */
export class Project {
  folder = mkdtempSync(join(tmpdir(), 'ginx-manual-'))
  #env = { PATH: process.env.PATH }
  #server

  constructor(t) {
    mkdirSync(join(this.folder, 'node_modules'))
    symlinkSync(ROOT, join(this.folder, 'node_modules/fastify-ginx'))
    symlinkSync(join(ROOT, 'node_modules/fastify'), join(this.folder, 'node_modules/fastify'))
    this.write('package.json', '{ "type": "module" }')
    t.teardown(async () => {
      await this.stop()
      rmSync(this.folder, { recursive: true })
    })
  }

  write(name, text) {
    writeFileSync(join(this.folder, name), text.replace('port: 3000', 'port: 0'))
  }

  /** Runs a server whose first line of output is its address. `command` may set variables before `node`. */
  async start(command) {
    await this.stop()
    const options = { cwd: this.folder, env: this.#env, stdio: ['ignore', 'pipe', 'inherit'] }
    const child = spawn('bash', ['-c', command.replace(/\bnode /, 'exec node ')], options)
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
    this.#server = { child, lines, closed: once(child, 'close') }
    this.#server.host = new URL(await this.nextLine()).host
  }

  async nextLine() {
    const { value, done } = await this.#server.lines.next()
    if (done) throw new Error('the server has ended')
    return value
  }

  async stop() {
    this.#server?.child.kill()
    await this.#server?.closed
    this.#server = undefined
  }

  /** Gives a command's output. A variable that it sets is kept for later commands. */
  async shell(command) {
    const variable = /^(\w+)=/.exec(command)?.[1]
    const script = variable === undefined ? command : `${command} && printf %s "$${variable}"`
    const options = { cwd: this.folder, env: this.#env, timeout: 30_000 }
    const aimed = script.replaceAll('localhost:3000', this.#server?.host)
    const { stdout } = await promisify(execFile)('bash', ['-c', aimed], options)
    if (variable === undefined) return stdout
    this.#env[variable] = stdout
    return ''
  }
}

/** `actual` as a page shows it: with only the headers in `shown`, and the page's values where each run has its own. */
export function asShown(actual, shown) {
  const text = actual.replaceAll('\r\n', '\n').trim()
  if (!shown.startsWith('HTTP/') || !text.startsWith('HTTP/')) return text
  const [head, ...body] = text.split('\n\n')
  const [status, ...headers] = head.split('\n')
  const kept = shown.split('\n\n')[0].split('\n').slice(1)
  const found = kept.filter((line) => headers.some((header) => shapeOf(header) === shapeOf(line)))
  return [[status, ...(found.length === kept.length ? kept : headers)].join('\n'), ...body].join('\n\n')
}

function shapeOf(header) {
  return header.replace(/[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/, 'UUID').replace(/^(retry-after: )\d+$/, '$1N')
}
