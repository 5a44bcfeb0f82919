import { validateHeaderName, validateHeaderValue } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { isThenable, type MaybePromise } from '../common/maybe-promise.js'
import { dropHeader } from '../fastify/drop-header.js'
import type { ErrorFormatter } from './error-format.js'
import { logEvent } from './log.js'
import type { AnyReply } from './request.js'
import { isSealed, seal } from '../fastify/seal.js'
import { isSending, trackSend } from '../fastify/send.js'
import { activate, peekState, type ActiveState } from '../contract/state.js'

const JSON_TYPE = 'application/json; charset=utf-8'
const TEXT_TYPE = 'text/plain; charset=utf-8'

/** Answers with an error in the chain's format. No later step, hook or handler runs. */
export function abortWithError<Reply extends AnyReply>(anyReply: Reply, status: number, message: string): Reply {
  const reply = anyReply as unknown as FastifyReply
  const state = activate(reply.request, reply)
  trackSend(state)
  if (isSealed(state) || isSendingBody(state)) return anyReply

  // Sent as text, so that the route's response schema cannot strip it.
  const { type, body } = renderError(state.format, status, message, reply.request)
  reply.code(status).type(type).send(body)
  seal(state)
  return anyReply
}

/** An error handler is called with no content type, and may answer in the place of the send that failed. */
function isSendingBody(state: ActiveState): boolean {
  const isHeld = state.failure !== undefined || state.timedOut
  return !isHeld && isSending(state) && state.reply.hasHeader('content-type')
}

export function renderError(
  format: ErrorFormatter | undefined,
  status: number,
  message: string,
  request: FastifyRequest,
): { type: string; body: string | Buffer } {
  if (format !== undefined) {
    try {
      const body = format(status, message, request)
      if (typeof body === 'string' || Buffer.isBuffer(body)) return { type: format.contentType ?? TEXT_TYPE, body }
      if (isThenable(body)) body.then(undefined, () => undefined)
      else if (body !== undefined) return { type: format.contentType ?? JSON_TYPE, body: JSON.stringify(body) }
      throw new TypeError('an error formatter must return the body, and not as a promise')
    } catch (err) {
      logEvent(request, 'error', 'error formatter failed', { err })
    }
  }
  return { type: JSON_TYPE, body: JSON.stringify({ error: message }) }
}

/** Whether a response is under way. `reply.sent` is not enough: it stays false while an async `onSend` hook runs. */
export function hasAnswered(reply: FastifyReply): boolean {
  const state = peekState(reply.request)
  return (state !== undefined && isSending(state)) || reply.sent
}

/**
 * Whether what a step returned must be waited for. A reply is a thenable that settles once it is sent, and its setters
 * return it; so it counts only with a status that turns the request away, as in `reply.code(403).sendFile(…)`.
 */
export function isPending(result: unknown, reply: FastifyReply): result is PromiseLike<unknown> {
  return result === reply ? reply.statusCode >= 300 && !hasAnswered(reply) : isThenable(result)
}

/** `afterCallback` for a callback that sees a request on its way in. */
export function afterApproval(result: unknown, reply: FastifyReply, next: () => unknown): MaybePromise<unknown> {
  return afterCallback(isPending(result, reply) ? Promise.resolve(result) : result, reply, next)
}

/** Waits for what a user's callback returned, then calls `otherwise` unless the callback answered. */
export function afterCallback(result: unknown, reply: FastifyReply, otherwise: () => unknown): MaybePromise<unknown> {
  const proceed = (): unknown => (hasAnswered(reply) ? undefined : otherwise())
  // A reply is a thenable that settles only once it is sent.
  return result !== reply && isThenable(result) ? Promise.resolve(result).then(proceed) : proceed()
}

const REPRESENTATION_HEADERS = [
  'cache-control',
  'content-disposition',
  'content-encoding',
  'content-language',
  'content-length',
  'content-location',
  'content-range',
  'etag',
  'expires',
  'last-modified',
  'location',
  'transfer-encoding',
]

/** Drops what a handler said about the body that it will now never send, and any header that cannot be written. */
export function discardRepresentation(reply: FastifyReply): void {
  for (const name of REPRESENTATION_HEADERS) dropHeader(reply, name)
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    try {
      validateHeaderName(name)
      validateHeaderValue(name, value as string)
    } catch {
      dropHeader(reply, name)
    }
  }
  reply.serializer(null as never)
}
