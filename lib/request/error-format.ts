import { STATUS_CODES } from 'node:http'
import type { FastifyRequest } from 'fastify'
import { invalidArgument, show } from '../common/options.js'
import { splitTarget } from '../http/path-text.js'
import { defineMiddleware, markFactories, type Middleware } from '../contract/middleware.js'
import { peekState, stateOf } from '../contract/state.js'

/** Shapes an error body, synchronously. An object is sent as JSON; a string or buffer as it is. */
export interface ErrorFormatter {
  (status: number, message: string, request: FastifyRequest): unknown
  /** The body's media type. Default: JSON for an object, plain text otherwise. */
  contentType?: string
}

/** An RFC 9457 formatter: `{ type, title, status, detail, instance }`, and `request_id` when there is one. */
export const problemDetails: ErrorFormatter = Object.assign(
  (status: number, message: string, request: FastifyRequest) => ({
    type: 'about:blank',
    title: STATUS_CODES[status],
    status,
    detail: message,
    instance: splitTarget(request.originalUrl, true).path,
    request_id: peekState(request)?.requestId,
  }),
  { contentType: 'application/problem+json; charset=utf-8' },
)

/** A step that shapes every error body from there on. */
export function errorFormat(format: ErrorFormatter): Middleware {
  if (typeof format !== 'function') {
    throw invalidArgument('errorFormat', `expected a function (status, message, request), not ${show(format)}`)
  }
  return defineMiddleware({
    name: 'errorFormat',
    onRequest(request, _reply, { position }) {
      const state = stateOf(request)
      // An outer scope's chain can run after an inner one's, when it was registered later.
      if (position.depth < state.formatDepth) return
      state.format = format
      state.formatDepth = position.depth
    },
  })
}

markFactories(errorFormat)
