import { setTimeout as sleep } from 'node:timers/promises'
import { isThenable } from '../common/maybe-promise.js'
import { warn } from '../common/warn.js'
import { isLogWriter } from './writer.js'

/** What the kinds of pino destination have, each a few of these. */
interface Destination {
  /** The members of a `multistream`. */
  streams?: { stream: unknown }[]
  /** The thread of a transport. */
  worker?: unknown
  destroyed?: boolean
  flush?(done: (error?: unknown) => void): unknown
  flushSync?(): void
  /** Bytes that a Node stream has not written. */
  writableLength?: number
  /** The same for `pino.destination()`, whose `flush` waits for nothing unless it has a `minLength`. */
  _len?: number
}

const FLUSH_TIMEOUT = 5000
const POLL_INTERVAL = 5
/** A transport confirms that its targets have the lines, not that they have written them. Only its end would. */
const TRANSPORT_GRACE = 100

/** Resolves when someone else's destination has written its lines, and leaves it open. A failure is a warning. */
export async function flushDestination(target: unknown): Promise<void> {
  if (isLogWriter(target)) return target.flush()
  const destination = Object(target) as Destination
  if (Array.isArray(destination.streams)) {
    await Promise.all(destination.streams.map(({ stream }) => flushDestination(stream)))
    return
  }

  const ended = new AbortController()
  const { signal } = ended
  const overdue = sleep(FLUSH_TIMEOUT, undefined, { signal }).then(() => {
    throw new Error(`it did not finish within ${FLUSH_TIMEOUT} ms`)
  })
  try {
    await Promise.race([drain(destination, signal), overdue])
  } catch (error) {
    warn('GINX_LOG_FLUSH_FAILED', `a log destination may have lost lines at close: ${(error as Error | null)?.message}`)
  } finally {
    ended.abort()
  }
}

/** The stream of a pino logger. It is sought by description, because each copy of pino has a symbol of its own. */
export function destinationOf(log: object): unknown {
  for (let owner: object | null = log; owner !== null; owner = Object.getPrototypeOf(owner) as object | null) {
    const key = Object.getOwnPropertySymbols(owner).find(({ description }) => description === 'pino.stream')
    if (key !== undefined) return Reflect.get(owner, key)
  }
  return undefined
}

async function drain(destination: Destination, signal: AbortSignal): Promise<void> {
  while (destination.destroyed !== true) {
    await flushOnce(destination)
    if (!(destination._len ?? destination.writableLength)) break
    await sleep(POLL_INTERVAL, undefined, { signal })
  }
  if (destination.worker !== undefined) await sleep(TRANSPORT_GRACE, undefined, { signal })
}

/** A `flush` may take a callback, give a promise, or be done when it returns. */
function flushOnce(destination: Destination): Promise<unknown> {
  return new Promise((resolve, reject) => {
    if (typeof destination.flush !== 'function') return resolve(destination.flushSync?.())
    // After writing, pino.destination() syncs to disk, which a pipe or a terminal refuses.
    const result = destination.flush((error) => (error && !isSyncRefusal(error) ? reject(error) : resolve(undefined)))
    if (isThenable(result) || destination.flush.length === 0) resolve(result)
  })
}

function isSyncRefusal(error: unknown): boolean {
  return (error as NodeJS.ErrnoException).syscall === 'fsync'
}
