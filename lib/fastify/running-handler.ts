import type { FastifyReply, FastifyRequest } from 'fastify'
import { isThenable } from '../common/maybe-promise.js'
import { peekState, Slot, stateOf } from '../contract/index.js'
import { reportUnknown, uncheckedContextOf } from './internals.js'

// No hook tells when a handler has settled, and a hook on a route comes too late for `onRoute`. Fastify reads the
// handler from the route's context for each request, so it is wrapped there, once for each route that needs it.

/** What is known of one request's handler. */
export interface HandlerWatch {
  /** The promise of an async handler, from when it has started. */
  running: Promise<unknown> | undefined
  /** Set it to keep a handler that has not started from starting. */
  isCancelled: boolean
}

type Handler = (request: FastifyRequest, reply: FastifyReply) => unknown

const watches = new Slot<HandlerWatch>()
const wrappedContexts = new WeakSet<object>()

export function watchHandler(request: FastifyRequest): HandlerWatch {
  const context = uncheckedContextOf(request) as { handler?: Handler } | undefined
  if (typeof context?.handler !== 'function') reportUnknown(request.server, "a route's handler")
  else if (!wrappedContexts.has(context)) {
    wrappedContexts.add(context)
    context.handler = watched(context.handler)
  }
  const state = stateOf(request)
  return watches.get(state) ?? watches.set(state, { running: undefined, isCancelled: false })
}

function watched(handler: Handler): Handler {
  function watchedHandler(this: unknown, request: FastifyRequest, reply: FastifyReply): unknown {
    const state = peekState(request)
    const watch = state && watches.get(state)
    if (watch?.isCancelled) return undefined
    const result = handler.call(this, request, reply)
    if (watch === undefined || result === reply || !isThenable(result)) return result
    // A query builder runs its query for each call of `then`, so Fastify is given the same promise.
    return (watch.running = Promise.resolve(result))
  }
  return Object.defineProperty(watchedHandler, 'name', { value: handler.name })
}
