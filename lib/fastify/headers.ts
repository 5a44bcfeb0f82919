import type { OutgoingHttpHeaders } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { ExposedHeaders } from '../contract/exposed-headers.js'
import { logPhaseFailure } from '../request/log.js'
import type { AnyReply } from '../request/request.js'
import { activate, linkResponse, peekState, type ActiveState } from '../contract/state.js'

const NONE = new ExposedHeaders()

/**
 * Marks headers that belong to this request alone: browsers can read them when `cors` ran, a hijacked reply keeps them,
 * and the cache never stores them. `names` is one name or a comma-separated list, fixed at start-up.
 */
export function exposeHeader(anyReply: AnyReply, names: string): void {
  const reply = anyReply as FastifyReply
  const state = activate(reply.request, reply)
  state.exposed = (state.exposed ?? NONE).with(names)
  watchHeaders(state)
}

export function isPerRequestHeader(request: FastifyRequest, lowerCaseName: string): boolean {
  return lowerCaseName.startsWith('access-control-') || (peekState(request)?.exposed?.has(lowerCaseName) ?? false)
}

/** Arranges for the `onHeaders` phases. Every response passes `writeHead`, also one that bypasses Fastify. */
export function watchHeaders(state: ActiveState): void {
  if (state.writeHead !== undefined) return
  const response = linkResponse(state)
  state.writeHead = response.writeHead as NonNullable<ActiveState['writeHead']>
  response.writeHead = writeHeadAfterSteps as typeof response.writeHead
}

function writeHeadAfterSteps(this: FastifyReply['raw'], status: number, second?: unknown, third?: unknown): unknown {
  const state = peekState(this) as ActiveState
  const writeHead = state.writeHead!
  if (this.headersSent) return writeHead.call(this, status, second, third)
  if (state.sends > 0 && typeof second === 'object') {
    // Fastify passes the very object that `reply.header()` writes to.
    runHeaderPhases(state)
    return writeHead.call(this, status, second)
  }
  const reason = typeof second === 'string' ? [second] : []
  this.statusCode = status
  adoptHeaders(this, typeof second === 'string' ? third : (second ?? third))
  completeRawHeaders(state, this)
  return writeHead.call(this, status, ...reason)
}

/** `given` is an object, a flat list of names and values, or a list of pairs. */
function adoptHeaders(response: FastifyReply['raw'], given: unknown): void {
  if (!Array.isArray(given)) {
    for (const [name, value] of Object.entries((given ?? {}) as OutgoingHttpHeaders)) response.setHeader(name, value!)
    return
  }
  const flat = (Array.isArray(given[0]) ? given.flat() : given) as string[]
  for (let index = 0; index < flat.length; index += 2) response.removeHeader(flat[index]!)
  for (let index = 0; index < flat.length; index += 2) response.appendHeader(flat[index]!, flat[index + 1]!)
}

/** For a stream or a hijacked reply, whose headers are read from the raw response alone. */
function completeRawHeaders(state: ActiveState, response: FastifyReply['raw']): void {
  const { request, reply } = state
  if (response.hasHeader('vary')) reply.header('vary', response.getHeader('vary'))
  const untouched = reply.getHeaders()
  runHeaderPhases(state)
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    const isMissing = !response.hasHeader(name) && (name === 'vary' || isPerRequestHeader(request, name))
    if (value !== undefined && (isMissing || value !== untouched[name])) response.setHeader(name, value)
  }
}

function runHeaderPhases({ request, reply, steps = [] }: ActiveState): void {
  for (let index = steps.length - 1; index >= 0; index--) {
    const step = steps[index]!
    try {
      step.spec.onHeaders?.(request, reply, step)
    } catch (error) {
      logPhaseFailure(request, step.spec, 'onHeaders', error)
    }
  }
}
