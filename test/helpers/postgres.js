import { execFile, execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { promisify } from 'node:util'
import pg from 'pg'
import { freePort, until } from './http.js'
import { reportMissing } from './missing.js'

const DEBIAN_HOME = '/usr/lib/postgresql'

/**
 * Starts a PostgreSQL server that ends with the test. Where there is none, reports that and returns `undefined`.
 *
 * - `url` names its default database; `createDatabase(options)` makes an empty one and returns its URL.
 * - `createSchema()` is far cheaper, and returns a URL whose `search_path` names the new schema.
 * - `stop()` ends it as a crash would, and `start()` brings it back on the same port with its data.
 * - `freeze()` suspends it with its connections open, and resolves to the function that resumes it.
 */
export async function startPostgres(t) {
  const programs = findPrograms()
  if (programs === undefined) return void reportMissing(t, 'PostgreSQL', 'postgresql')

  const folder = mkdtempSync(join(tmpdir(), 'ginx-postgres-'))
  const account = unprivilegedAccount()
  if (account.uid !== undefined) chownSync(folder, account.uid, account.gid)
  const spawning = { ...account, cwd: folder }
  const port = await freePort()
  const urlOf = (database) => `postgres://ginx@127.0.0.1:${port}/${database}`
  let server
  let frozen = []
  let databases = 0
  let schemas = 0

  async function query(text) {
    const client = new pg.Client(urlOf('postgres'))
    await client.connect()
    return client.query(text).finally(() => client.end())
  }

  async function start() {
    const settings = ['listen_addresses=127.0.0.1', 'unix_socket_directories=', 'fsync=off', 'shared_buffers=32MB']
    const flags = ['-D', folder, '-p', String(port), ...settings.flatMap((setting) => ['-c', setting])]
    server = spawn(join(programs, 'postgres'), flags, { ...spawning, stdio: ['ignore', 'ignore', 'pipe'] })
    let log = ''
    server.stderr.on('data', (chunk) => (log = `${log}${chunk}`.slice(-2000)))
    await until(() => {
      if (server.exitCode !== null) throw new Error(`PostgreSQL did not start:\n${log}`)
      return query('SELECT 1').catch(() => false)
    }, 60_000)
  }

  function thaw() {
    for (const pid of frozen.splice(0)) signal(pid, 'SIGCONT')
  }

  function kill() {
    thaw()
    return server?.kill('SIGQUIT')
  }

  async function stop() {
    if (kill()) await once(server, 'exit')
  }

  async function freeze() {
    const { rows } = await query('SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()')
    frozen = [server.pid, ...rows.map(({ pid }) => pid)]
    for (const pid of frozen) signal(pid, 'SIGSTOP')
    return thaw
  }

  async function createDatabase(options = '') {
    const name = `test_${++databases}`
    await query(`CREATE DATABASE ${name} ${options}`)
    return urlOf(name)
  }

  async function createSchema() {
    const name = `s${++schemas}`
    await query(`CREATE SCHEMA ${name}`)
    // The isolation level is one that a store must not inherit.
    const settings = `-c search_path=${name} -c default_transaction_isolation=serializable`
    return `${urlOf('postgres')}?options=${encodeURIComponent(settings)}`
  }

  process.once('exit', kill)
  t.teardown(async () => {
    await stop()
    process.off('exit', kill)
    rmSync(folder, { recursive: true, force: true })
  })
  const layout = ['-D', folder, '-U', 'ginx', '-A', 'trust', '-E', 'UTF8', '--no-locale', '--no-sync']
  await promisify(execFile)(join(programs, 'initdb'), layout, spawning)
  await start()
  return { url: urlOf('postgres'), port, createDatabase, createSchema, start, stop, freeze }
}

/** Debian keeps the server's programs off the PATH, in a folder for each version. */
function findPrograms() {
  const versions = existsSync(DEBIAN_HOME) ? readdirSync(DEBIAN_HOME).sort((a, b) => b - a) : []
  const folders = [...(process.env.PATH ?? '').split(delimiter), ...versions.map((v) => join(DEBIAN_HOME, v, 'bin'))]
  return folders.find((folder) => ['initdb', 'postgres'].every((program) => existsSync(join(folder, program))))
}

/** PostgreSQL refuses to run as root. */
function unprivilegedAccount() {
  if (process.getuid?.() !== 0) return {}
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'nobody'])))
  return { uid, gid }
}

function signal(pid, name) {
  try {
    process.kill(pid, name)
  } catch (error) {
    // A connection may have ended since it was listed.
    if (error.code !== 'ESRCH') throw error
  }
}
