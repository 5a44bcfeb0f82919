import { GinxError } from '../common/errors.js'
import { andThen, isThenable, type MaybePromise } from '../common/maybe-promise.js'
import type { RbacChange, RbacRefusal, RbacStore } from '../rbac/store.js'
import { idRule } from '../rbac/text.js'
import { CheckCache } from './cache.js'
import type { Settings } from './options.js'
import { timedOut, type Driver, type Mode, type Program } from './program.js'
import { readAll, readAllRoles, readRoleUsers, readStats } from './reads.js'
import { isUpToDate, migrate, readVersion } from './schema.js'
import { applyChange } from './writes.js'

/** An RBAC store in a SQL database. It holds no timer and no connection, so it needs no closing. */
export interface SqlRbacStore extends RbacStore {
  /** Creates or migrates the tables now rather than at first use, so that a fault shows at start-up. */
  ready(): Promise<void>
}

export function createSqlStore(driver: Driver, settings: Settings): SqlRbacStore {
  const { writeTimeout } = settings
  let isPrepared = false
  let preparing: Promise<void> | undefined
  let lastWrite: Promise<unknown> = Promise.resolve()

  function prepare(): MaybePromise<void> {
    if (isPrepared || preparing !== undefined) return preparing
    const looked = driver.transaction('check', () => isUpToDate(driver))
    const migrated = andThen(looked, (isCurrent) =>
      isCurrent ? undefined : driver.transaction('write', () => migrate(driver)),
    )
    const done = andThen(migrated, () => void (isPrepared = true))
    if (isThenable(done)) preparing = Promise.resolve(done).finally(() => (preparing = undefined))
    return preparing
  }

  function fail(cause: unknown): never {
    // The database that comes back may not be the one that went away.
    isPrepared = false
    if (cause instanceof GinxError) throw cause
    const { message, code } = cause as NodeJS.ErrnoException
    throw new GinxError('GINX_SQL_FAILED', `the RBAC database failed: ${message || code}`, { cause })
  }

  function run<T>(mode: Mode, program: () => Program<T>): MaybePromise<T> {
    try {
      const result = andThen(prepare(), () => driver.transaction(mode, program))
      return isThenable(result) ? result.then(undefined, fail) : result
    } catch (error) {
      return fail(error)
    }
  }

  async function runVersioned<T>(mode: Mode, program: () => Program<T>): Promise<T> {
    return run(mode, function* () {
      yield* readVersion()
      return yield* program()
    })
  }

  const cache = new CheckCache(settings, (program) => run('check', program))

  /** Changes take turns here too, or they would fill the pool while they wait for the lock, and starve the checks. */
  function apply(change: RbacChange): Promise<RbacRefusal | undefined> {
    const deadline = performance.now() + writeTimeout
    const write = lastWrite.then(() => {
      if (performance.now() > deadline) throw timedOut('a change was still waiting for earlier ones', writeTimeout)
      // A commit whose reply was lost may still have happened.
      return runVersioned('write', () => applyChange(change)).finally(() => cache.expire())
    })
    lastWrite = write.catch(() => {})
    return write
  }

  return {
    getUser: (id) => cache.getUser(id),
    getRole: (id) => cache.getRole(id),
    listRoles: () => runVersioned('list', readAllRoles),
    getRoleUsers: (id) => (idRule(id) === undefined ? runVersioned('list', () => readRoleUsers(id)) : []),
    apply,
    readAll: () => runVersioned('list', readAll),
    stats: () => runVersioned('list', readStats),
    ready: async () => void (await run('check', readVersion)),
  }
}
