import { STATUS_CODES } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { dropHeader } from './drop-header.js'
import { discardRepresentation, renderError } from '../request/answer.js'
import { cutShort } from './end.js'
import { isPerRequestHeader } from './headers.js'
import { logEvent } from '../request/log.js'
import { routesOfRequest } from './route-table.js'
import type { ActiveState, Failure, HeldAnswer } from '../contract/state.js'

/** Keeps the next `send` as the failure's answer. It then replaces whatever an error handler sends. */
export function holdNextAnswer(state: ActiveState, failure: Failure, onHeld?: () => void): void {
  state.capture = (payload) => {
    state.capture = undefined
    failure.answer = { status: state.reply.statusCode, headers: state.reply.getHeaders(), payload, isSent: false }
    onHeld?.()
  }
}

/**
 * Whether a held answer may go through the route's `onSend` hooks. It uses up the error handler whose reply it replaces,
 * and if that was Fastify's own, the last one, a hook that then fails would crash the process.
 */
export function canPassSendHooks(request: FastifyRequest): boolean {
  const routes = routesOfRequest(request)
  if (routes.length === 0) return request.server.errorHandler.name !== 'defaultErrorHandler'
  return !routes.some((route) => route.hasDefaultErrorHandler && route.hasForeignSendHook)
}

/** `offered` is what an error handler tried to send. */
export function sendHeldAnswer(state: ActiveState, failure: Failure, offered: unknown): FastifyReply {
  const { request, reply } = state
  const answer = failure.answer!
  if (reply.sent) return reply
  if (reply.raw.headersSent) return writeDirectly(state, failure, failure.error)
  if (answer.isSent) {
    // With the content type still in place, no error handler is calling: the answer is on its way.
    if (reply.hasHeader('content-type') || (offered === undefined && answer.payload === undefined)) return reply
    return writeDirectly(state, failure, offered instanceof Error ? offered : failure.error)
  }
  if (answer.payload instanceof Error) {
    // Another error is no response yet: it goes on to the next error handler.
    failure.answer = undefined
    restore(reply, answer)
    return state.send!.call(reply, answer.payload)
  }
  if (!canPassSendHooks(request)) return writeDirectly(state, failure, failure.error)

  restore(reply, answer)
  answer.isSent = true
  try {
    return state.send!.call(reply, answer.payload)
  } catch (error) {
    return writeDirectly(state, failure, error)
  }
}

/** Ends the response without Fastify, whose own last resort would put the message of `cause` in the body. */
export function writeDirectly(state: ActiveState, failure: Failure, cause: unknown): FastifyReply {
  const { request, reply } = state
  if (cause !== failure.error) logEvent(request, 'error', 'error response failed', { err: cause })
  if (reply.raw.headersSent) {
    cutShort(state)
    return reply
  }
  // A success, such as a stale cache entry, must not go round a hook that may be a guard.
  const answer = failure.answer!.status >= 300 ? failure.answer! : plainRefusal(state, cause)
  restore(reply, answer)
  const body = toBody(reply, answer.payload)
  discardRepresentation(reply)
  for (const [name, value] of Object.entries(reply.getHeaders())) reply.raw.setHeader(name, value!)
  reply.hijack().raw.end(body)
  return reply
}

function restore(reply: FastifyReply, { status, headers }: HeldAnswer): void {
  for (const name of Object.keys(reply.getHeaders())) dropHeader(reply, name)
  reply.code(status).headers(headers)
}

function plainRefusal({ request, format, failure }: ActiveState, cause: unknown): HeldAnswer {
  const stated = Number((cause as { statusCode?: unknown } | null | undefined)?.statusCode)
  const status = stated >= 400 && stated in STATUS_CODES ? stated : 500
  const { type, body } = renderError(format, status, STATUS_CODES[status]!.toLowerCase(), request)
  const kept = Object.entries(failure!.answer!.headers).filter(([name]) => isPerRequestHeader(request, name))
  return {
    status,
    headers: Object.fromEntries([...kept, ['content-type', type]]) as HeldAnswer['headers'],
    payload: body,
    isSent: true,
  }
}

/** What Fastify would make of text or an object. Anything else is left out. */
function toBody(reply: FastifyReply, payload: unknown): string | Buffer | undefined {
  const withType = (type: string, body: string | Buffer): string | Buffer => {
    if (!reply.hasHeader('content-type')) reply.type(type)
    return body
  }
  if (typeof payload === 'string') return withType('text/plain; charset=utf-8', payload)
  if (Buffer.isBuffer(payload)) return withType('application/octet-stream', payload)
  if (!Array.isArray(payload) && (payload as object | undefined)?.constructor !== Object) return undefined
  try {
    return withType('application/json; charset=utf-8', reply.serialize(payload) as string | Buffer)
  } catch {
    return undefined
  }
}
