import { GinxError } from '../common/errors.js'
import { query, type Program } from './program.js'

const TABLES = 'pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace'
const IS_NAMED = 'n.nspname = ? AND c.relname = ?'

/** In another encoding, one id that does not convert would fail every check in its batch. */
export function* checkEncoding(): Program<void> {
  const [row] = yield* query<{ name: string }>(`SELECT current_setting('server_encoding') AS name`)
  if (row?.name === 'UTF8' || row?.name === 'SQL_ASCII') return
  throw new GinxError('GINX_SQL_ENCODING', `the RBAC tables need a database encoded in UTF8, not ${row?.name}`)
}

export function* hasTable(schema: string, fullName: string): Program<boolean> {
  return (yield* query(`SELECT 1 FROM ${TABLES} WHERE ${IS_NAMED}`, schema, fullName)).length > 0
}

/** An account that was granted each table by name would otherwise lose every check to a migration. `to` has no prefix. */
export function* copyPrivileges(schema: string, fullName: string, to: string): Program<void> {
  const rows = yield* query<{ privilege: string; account: string }>(
    `SELECT DISTINCT a.privilege_type AS privilege,
       CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END AS account
     FROM ${TABLES}, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a WHERE ${IS_NAMED}`,
    schema,
    fullName,
  )
  // PostgreSQL has quoted the account's name where it needs it.
  for (const { privilege, account } of rows) yield* query(`GRANT ${privilege} ON {${to}} TO ${account}`)
}
