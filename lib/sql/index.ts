export type { SqlRbacStoreOptions } from './options.js'
export {
  createPostgresRbacStore,
  type PostgresClient,
  type PostgresPool,
  type PostgresRbacStoreOptions,
} from './postgres.js'
export {
  createSqliteRbacStore,
  type SqliteDatabase,
  type SqliteRbacStoreOptions,
  type SqliteStatement,
} from './sqlite.js'
export type { SqlRbacStore, SqlRbacStoreV2 } from './store.js'
