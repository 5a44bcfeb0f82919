import { loggableError } from '../../lib/request/loggable-error.js'
import type { ActiveState } from '../../lib/contract/state.js'
import { isUpgraded } from '../../lib/fastify/upgrade.js'
import { splitTarget } from '../../lib/http/path-text.js'
import { Rejection } from '../../lib/http/rejection.js'
import type { Target } from './output.js'
import type { Redactor } from './redact.js'
import { bodySize } from '../../lib/fastify/body-size.js'

/** What is noted when a request reaches the logger. */
export interface Arrival {
  readonly at: number
  readonly ip: string
  /** Absent for Fastify's own logger. */
  readonly target: Target | undefined
}

/** A field that is `undefined` is left out of the line. */
export interface AccessLine {
  method: string
  path: string
  route: string | undefined
  query: string | undefined
  status: number
  latency: number
  ip: string
  user_agent: string | undefined
  size: number
  protocol: string
  referer: string | undefined
  request_id: string | undefined
  user_id: string | undefined
  aborted: true | undefined
  err: object | undefined
}

/** The status that proxies log for a client that left before any response. */
const CLIENT_CLOSED_REQUEST = 499

export function accessLine(
  state: ActiveState,
  arrival: Arrival,
  endedAt: number,
  requestId: string | undefined,
  redactor: Redactor,
): AccessLine {
  const { request, reply, failure } = state
  const { headers } = request
  // `;` may start the query, and a token after it must not be logged as part of the path.
  const { path, query } = splitTarget(request.originalUrl)
  const hasThrown = failure !== undefined && !(failure.error instanceof Rejection)
  return {
    method: request.method,
    path: path.includes(';') ? redactor.url(path) : path,
    route: request.routeOptions.url,
    query: query === '' ? undefined : redactor.query(query),
    status: statusOf(state),
    latency: Math.round((endedAt - arrival.at) * 1000) / 1000,
    ip: arrival.ip,
    user_agent: headers['user-agent'],
    size: bodySize(request, reply, state),
    protocol: `HTTP/${request.raw.httpVersion}`,
    referer: headers.referer === undefined ? undefined : redactor.url(headers.referer),
    request_id: requestId,
    user_id: state.userId,
    aborted: state.aborted ? true : undefined,
    err: hasThrown ? loggableError(failure.error) : undefined,
  }
}

function statusOf(state: ActiveState): number {
  const { reply, aborted } = state
  if (reply.raw.headersSent) return reply.raw.statusCode
  if (isUpgraded(state)) return 101
  return aborted && reply.raw.statusCode < 500 ? CLIENT_CLOSED_REQUEST : reply.raw.statusCode
}

export type LineLevel = 'info' | 'warn' | 'error'

export function levelOf(status: number): LineLevel {
  return status >= 500 ? 'error' : status >= 400 ? 'warn' : 'info'
}
