import type { FastifyBaseLogger, FastifyReply, FastifyRequest } from 'fastify'
import { watchHeaders } from './headers.js'
import { logEvent } from '../request/log.js'
import { stateOf, type ActiveState } from '../contract/state.js'

type RawResponse = FastifyReply['raw']
type Members = Record<string, unknown>

const READS_ONLY = /^(?:constructor|then|get[A-Z].*|has[A-Z].*|serialize|serializeInput|compileSerializationSchema)$/
const RAW_WRITERS = [
  'addTrailers',
  'appendHeader',
  'end',
  'flushHeaders',
  'removeHeader',
  'setHeader',
  'setHeaders',
  'write',
  'writeContinue',
  'writeEarlyHints',
  'writeHead',
  'writeProcessing',
]

/**
 * Takes a response away from a handler that is still running, and returns a reply that alone can write it. The
 * handler's own reply, and the raw response that it may hold, accept every call and do nothing. The timeout reply can
 * then pass the app's `onSend` hooks, however slow, without the handler changing it.
 */
export function takeOver(late: FastifyReply, status: number): FastifyReply {
  const { request, raw } = late
  watchHeaders(stateOf(request) as ActiveState)
  const owner = Object.create(late, {
    raw: { value: lockRaw(raw, status) },
    log: { value: late.log, writable: true },
    sent: { get: () => raw.writableEnded },
  }) as FastifyReply

  for (const name of writerNames(late)) {
    define(owner, name, (late as unknown as Members)[name])
    define(late, name, () => late)
  }
  define(late, 'send', (payload: unknown) => {
    discard(request, payload)
    return late
  })
  // Fastify starts no hook or handler for a reply that is sent.
  define(late, 'sent', true)
  late.log = reportingLateErrors(late.log, request)
  return owner
}

function define(target: object, name: string, value: unknown): void {
  Object.defineProperty(target, name, { value, configurable: true, writable: true })
}

/** Fastify's methods and those that plugins added, such as `setCookie`. */
function writerNames(reply: object): Set<string> {
  const names = new Set<string>()
  for (let level = reply; level !== Object.prototype; level = Object.getPrototypeOf(level) as object) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(level))) {
      if (typeof value === 'function' && !READS_ONLY.test(name)) names.add(name)
    }
  }
  return names
}

/** Returns the one handle through which `raw` can still be written. */
function lockRaw(raw: RawResponse, status: number): RawResponse {
  let openCalls = 0
  for (const name of RAW_WRITERS) {
    const write = (raw as unknown as Members)[name]
    if (typeof write !== 'function') continue
    define(raw, name, (...parts: unknown[]) => {
      if (openCalls > 0) return write.apply(raw, parts) as unknown
      const callback = parts.at(-1)
      if (typeof callback === 'function') process.nextTick(callback)
      return name === 'write' ? true : raw
    })
  }
  raw.statusCode = status
  Object.defineProperty(raw, 'statusCode', { get: () => status, set: () => undefined })

  return new Proxy(raw, {
    get(target, name) {
      const member: unknown = Reflect.get(target, name)
      if (typeof member !== 'function') return member
      return (...parts: unknown[]) => {
        openCalls++
        try {
          return member.apply(target, parts) as unknown
        } finally {
          openCalls--
        }
      }
    },
  })
}

function discard(request: FastifyRequest, payload: unknown): void {
  if (payload instanceof Error) return logLateError(request, payload)
  const source = (payload instanceof Response ? payload.body : payload) as Partial<NodeJS.ReadStream> | undefined
  if (source instanceof ReadableStream) source.cancel().catch(() => undefined)
  else if (typeof source?.pipe === 'function') {
    source.on?.('error', (error) => logLateError(request, error))
    source.destroy?.()
  }
}

/** Fastify reports a handler that rejects after the response only to `reply.log`, which is often off. */
function reportingLateErrors(log: FastifyBaseLogger, request: FastifyRequest): FastifyBaseLogger {
  return Object.assign(Object.create(log) as FastifyBaseLogger, {
    error(...parts: [unknown, string?]) {
      const [fields] = parts
      if (typeof fields === 'object' && fields !== null && 'err' in fields) logLateError(request, fields.err)
      else log.error(...parts)
    },
  })
}

function logLateError(request: FastifyRequest, err: unknown): void {
  // A handler that stops because its signal aborted has done the right thing.
  const reason: unknown = stateOf(request).controller?.signal.reason
  const isObedient = reason !== undefined && (err === reason || (err as Error | null)?.cause === reason)
  // A body that arrives late and malformed, or not at all, is the client's doing.
  const isClientError = Number((err as { statusCode?: unknown } | null)?.statusCode) < 500
  logEvent(request, isObedient ? 'debug' : isClientError ? 'warn' : 'error', 'handler failed after the timeout', {
    err,
  })
}
