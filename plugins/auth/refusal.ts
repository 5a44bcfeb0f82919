import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Clock } from '../../lib/common/clock.js'
import { GinxError } from '../../lib/common/errors.js'
import type { OptionReader } from '../../lib/common/options.js'
import {
  abortWithError,
  afterCallback,
  createFailureLog,
  exposeHeader,
  hasAnswered,
  logEvent,
  loggableError,
} from '../../lib/request/index.js'
import { readScheme } from './find-token.js'
import type { AuthFailure, AuthOptions } from './options.js'

const REPLIES = {
  missing: { status: 401, message: 'missing token' },
  invalid: { status: 401, message: 'invalid token' },
  unavailable: { status: 503, message: 'authentication unavailable' },
} as const

export interface Refusals {
  refuse(request: FastifyRequest, reply: FastifyReply, reason: AuthFailure['reason']): unknown
  /** Refuses a request because `validateToken` threw `error` for the token `raw`. */
  refuseFor(request: FastifyRequest, reply: FastifyReply, error: unknown, raw: string): unknown
}

export function createRefusals(read: OptionReader<AuthOptions>, clock: Clock): Refusals {
  const onFailure = read.callback('onFailure')
  const challenges = readChallenges(read)
  const logOutage = createFailureLog('authentication unavailable', clock)
  const logFault = createFailureLog('validateToken failed', clock)

  function refuse(
    request: FastifyRequest,
    reply: FastifyReply,
    reason: AuthFailure['reason'],
    error?: unknown,
  ): unknown {
    if (hasAnswered(reply)) return undefined
    const { status, message } = REPLIES[reason]
    if (reason !== 'unavailable') exposeHeader(reply.header('www-authenticate', challenges[reason]), 'WWW-Authenticate')
    const result = onFailure?.(request, reply, { reason, status, message, error, code: codeOf(error) })
    return afterCallback(result, reply, () => void abortWithError(reply, status, message))
  }

  function refuseFor(request: FastifyRequest, reply: FastifyReply, error: unknown, raw: string): unknown {
    const isDown = isOutage(error)
    if (isDown) logOutage(request, withoutToken(error, raw))
    else if (isFault(error)) logFault(request, withoutToken(error, raw))
    else logRefusal(request, error)
    return refuse(request, reply, isDown ? 'unavailable' : 'invalid', error)
  }

  return { refuse, refuseFor }
}

/** After RFC 6750, section 3: a request that sent no token is told of no error. */
function readChallenges(read: OptionReader<AuthOptions>): { missing: string; invalid: string } {
  const scheme = readScheme(read) ?? 'Bearer'
  const realm = read.string('realm')
  if (realm === undefined) return { missing: scheme, invalid: `${scheme} error="invalid_token"` }
  if (!/^[\x20-\x7e]+$/.test(realm)) throw read.invalid('realm', 'must be printable ASCII text')
  const missing = `${scheme} realm="${realm.replace(/["\\]/g, '\\$&')}"`
  return { missing, invalid: `${missing}, error="invalid_token"` }
}

function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

/** A 5xx error, or a failed system call such as a refused connection, which `fetch` wraps once. */
function isOutage(error: unknown): boolean {
  const { statusCode, syscall, cause } = (error ?? {}) as { statusCode?: number; syscall?: string; cause?: unknown }
  if (typeof statusCode === 'number') return statusCode >= 500
  if (codeOf(error) === 'GINX_JWT_UNAVAILABLE') return true
  return (syscall ?? (cause as { syscall?: string } | null | undefined)?.syscall) !== undefined
}

/** Errors that come from a bug in a validator, rather than from its verdict. */
function isFault(error: unknown): boolean {
  return error instanceof TypeError || error instanceof ReferenceError || error instanceof RangeError
}

function logRefusal(request: FastifyRequest, error: unknown): void {
  // Another library's message may quote the token.
  const reason = error instanceof GinxError ? error.message : undefined
  logEvent(request, 'debug', 'token refused', { code: codeOf(error), reason })
}

/** What to log of an error that may quote the token. */
export function withoutToken(error: unknown, raw: string): unknown {
  const text = JSON.stringify(loggableError(error))
  if (!text.includes(JSON.stringify(raw).slice(1, -1))) return error
  return JSON.parse(text, (_, value: unknown) =>
    typeof value === 'string' ? value.replaceAll(raw, '[REDACTED]') : value,
  )
}
