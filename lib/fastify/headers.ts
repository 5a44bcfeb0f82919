import type { OutgoingHttpHeaders } from 'node:http'
import type { FastifyReply } from 'fastify'
import { isPerRequestHeader, type ActiveState } from '../contract/index.js'
import { errorStage } from './internals.js'
import { discardRepresentation, dropUnwritable, forgetFailedHead } from './leftovers.js'
import { linkedWire, linkResponse, wireOf, type Wire } from './wire.js'

type RawResponse = FastifyReply['raw']

/** Calls `onHeaders` at the last moment. Every response passes `writeHead`, also one that bypasses Fastify. */
export function watchHeaders(state: ActiveState, onHeaders?: (state: ActiveState) => void): void {
  const wire = wireOf(state)
  wire.onHeaders ??= onHeaders
  if (wire.writeHead !== undefined) return
  const response = linkResponse(wire)
  wire.writeHead = response.writeHead as Wire['writeHead']
  response.writeHead = writeHeadAfterSteps as typeof response.writeHead
}

/** Sets a header that no handler, hook or upstream can replace, but a later call can. `name` is in lower case. */
export function pinHeader(state: ActiveState, name: string, value: string): void {
  const wire = wireOf(state)
  if (wire.pinned === undefined) wire.pinned = [name, value]
  else wire.pinned.push(name, value)
  state.reply.header(name, value)
  watchHeaders(state)
}

/** For `onHeaders`: sets a header over one that was written to the raw response, as a proxy or a stream does. */
export function forceHeader(reply: FastifyReply, name: string, value: string): void {
  reply.header(name, value)
  if (reply.raw.hasHeader(name)) reply.raw.setHeader(name, value)
}

function writeHeadAfterSteps(this: RawResponse, status: number, second?: unknown, third?: unknown): unknown {
  const wire = linkedWire(this)
  // Fastify passes the very object that `reply.header()` writes to.
  const isFromFastify = wire.sends > 0 && typeof second === 'object'
  if (this.headersSent) {
    // The second of two sends that were both in an async hook. Nothing is left on the stack to catch Node's error.
    if (isFromFastify && wire.sends > 1 && !wire.isInSend) return replaceBody(this, undefined)
    return wire.writeHead!.call(this, status, second, third)
  }
  if (isFromFastify) {
    finishHeaders(wire)
    return writeOrRescue(wire, this, status, second)
  }
  this.statusCode = status
  adoptHeaders(this, typeof second === 'string' ? third : (second ?? third))
  completeRawHeaders(wire, this)
  return writeOrRescue(wire, this, status, typeof second === 'string' ? second : undefined)
}

function finishHeaders({ state, pinned, onHeaders }: Wire): void {
  if (pinned !== undefined) {
    for (let index = 0; index < pinned.length; index += 2) state.reply.header(pinned[index]!, pinned[index + 1])
  }
  onHeaders?.(state)
}

function writeOrRescue(wire: Wire, response: RawResponse, status: number, rest: unknown): unknown {
  try {
    return wire.writeHead!.call(response, status, rest)
  } catch (error) {
    const { state, answers } = wire
    const { reply } = state
    const isAnswer = wire.isRefusal || wire.hold !== undefined || errorStage(reply) !== undefined
    forgetFailedHead(reply)
    // A caller that is still on the stack takes it to an error handler, or it is the handler's own call.
    if (!isAnswer && (wire.isInSend || wire.sends === 0)) throw error
    if (!isAnswer) {
      state.failure ??= { error }
      answers.logError(state, 'response headers failed', error)
    }
    if (isAnswer || typeof rest !== 'object') {
      dropUnwritable(reply)
      return wire.writeHead!.call(response, status, rest)
    }
    const { type, body } = answers.render(state, 500, 'internal server error')
    discardRepresentation(reply)
    reply.type(type).header('content-length', Buffer.byteLength(body))
    wire.writeHead!.call(response, 500, rest)
    return replaceBody(response, body)
  }
}

/** Fastify writes its payload straight after `writeHead`, and cannot be told not to. */
function replaceBody(response: RawResponse, body: string | Buffer | undefined): RawResponse {
  const { write, end } = response
  if (body !== undefined) response.end(body)
  Object.assign(response, { write: () => true, end: () => response })
  queueMicrotask(() => Object.assign(response, { write, end }))
  return response
}

/** `given` is an object, a flat list of names and values, or a list of pairs. */
function adoptHeaders(response: RawResponse, given: unknown): void {
  if (!Array.isArray(given)) {
    for (const [name, value] of Object.entries((given ?? {}) as OutgoingHttpHeaders)) response.setHeader(name, value!)
    return
  }
  const flat = (Array.isArray(given[0]) ? given.flat() : given) as string[]
  for (let index = 0; index < flat.length; index += 2) response.removeHeader(flat[index]!)
  for (let index = 0; index < flat.length; index += 2) response.appendHeader(flat[index]!, flat[index + 1]!)
}

/** For a stream or a hijacked reply, whose headers are read from the raw response alone. */
function completeRawHeaders(wire: Wire, response: RawResponse): void {
  const { request, reply } = wire.state
  if (response.hasHeader('vary')) reply.header('vary', response.getHeader('vary'))
  const untouched = reply.getHeaders()
  finishHeaders(wire)
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    const isMissing = !response.hasHeader(name) && (name === 'vary' || isPerRequestHeader(request, name))
    const isDue = isMissing || value !== untouched[name] || wire.pinned?.includes(name)
    if (value !== undefined && isDue) response.setHeader(name, value)
  }
}
