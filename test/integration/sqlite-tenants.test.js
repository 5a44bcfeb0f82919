import t from 'tap'
import { createSqliteRbacStore as createStore } from 'fastify-ginx/sql'
import { createSqliteFile as createTarget } from '../contracts/sql-connection.js'
import { testSqlTenants } from '../contracts/sql-tenants.js'
import { testSqlUpgrade } from '../contracts/sql-upgrade.js'

await testSqlTenants(t, { createStore, createTarget, fixture: 'sqlite-v2.sql', modelRuns: 6 })
await testSqlUpgrade(t, { createStore, createTarget, fixture: 'sqlite-v1.sql' })
