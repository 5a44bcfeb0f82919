import { randomUUID } from 'node:crypto'
import { GinxError } from '../common/errors.js'
import { query, type Driver, type Program } from './program.js'

/** Step `n` takes the tables from version `n` to `n + 1`. A released step never changes. */
const MIGRATIONS: readonly ((driver: Driver) => Program<void>)[] = [
  function* createTables({ text, tableOptions }) {
    const id = `${text} NOT NULL`
    const tables = [
      `{roles} (id ${id} PRIMARY KEY, name TEXT NOT NULL, description TEXT NOT NULL)`,
      `{role_parents} (role_id ${id}, parent_id ${id}, PRIMARY KEY (role_id, parent_id))`,
      `{user_roles} (user_id ${id}, role_id ${id}, PRIMARY KEY (user_id, role_id))`,
      `{grants} (holder_kind ${id}, holder_id ${id}, is_pattern SMALLINT NOT NULL, resource ${id}, action ${id},
        PRIMARY KEY (holder_kind, holder_id, is_pattern, resource, action))`,
      `{changes} (revision BIGINT NOT NULL PRIMARY KEY, stamp TEXT NOT NULL, change TEXT NOT NULL)`,
    ]
    for (const table of tables) yield* query(`CREATE TABLE ${table}${tableOptions}`)
    yield* query('CREATE INDEX {role_parents_by_parent} ON {role_parents} (parent_id)')
    yield* query('CREATE INDEX {user_roles_by_role} ON {user_roles} (role_id)')
    yield* query(`INSERT INTO {changes} (revision, stamp, change) VALUES (0, ?, ?)`, randomUUID(), '{"type":"replace"}')
  },
]

const SCHEMA_VERSION = MIGRATIONS.length

export function checkVersion(recorded: unknown): number {
  const version = Number(recorded)
  if (version <= SCHEMA_VERSION) return version
  if (Number.isNaN(version)) throw new GinxError('GINX_SQL_FAILED', 'the RBAC schema table records no version')
  throw new GinxError(
    'GINX_SQL_NEWER_SCHEMA',
    `the RBAC tables have schema version ${version}, and this release knows ${SCHEMA_VERSION}; upgrade fastify-ginx`,
  )
}

/** Every transaction asks, since a later release may migrate the tables while this one is running. */
export function* readVersion(): Program<number> {
  const [row] = yield* query<{ version: unknown }>('SELECT version FROM {schema}')
  return checkVersion(row?.version)
}

function* findVersion(driver: Driver): Program<number | undefined> {
  return (yield* driver.hasTable('schema')) ? yield* readVersion() : undefined
}

/** Only reads, so that a process with no right to create tables can use those that exist. */
export function* isUpToDate(driver: Driver): Program<boolean> {
  if (driver.open) yield* driver.open()
  return (yield* findVersion(driver)) === SCHEMA_VERSION
}

/** Runs under the write lock, and looks again because another process may have got there first. */
export function* migrate(driver: Driver): Program<void> {
  const version = yield* findVersion(driver)
  if (version === undefined) {
    yield* query('CREATE TABLE {schema} (version INTEGER NOT NULL PRIMARY KEY)')
    yield* query('INSERT INTO {schema} (version) VALUES (0)')
  }
  for (const step of MIGRATIONS.slice(version ?? 0)) yield* step(driver)
  yield* query('UPDATE {schema} SET version = ?', SCHEMA_VERSION)
}
