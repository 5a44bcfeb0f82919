import type { Http2ServerResponse, ServerHttp2Stream } from 'node:http2'
import type { Socket } from 'node:net'
import { isThenable } from '../common/maybe-promise.js'
import { logPhaseFailure } from '../request/log.js'
import { abortSignal } from '../request/signal.js'
import { linkResponse, peekState, type ActiveState } from '../contract/state.js'
import { isUpgraded } from './upgrade.js'

/** Arranges for the `onEnd` phases. Fastify's `onResponse` cannot serve: it does not run when the client leaves. */
export function watchEnd(state: ActiveState): void {
  if (state.watchesEnd) return
  state.watchesEnd = true
  const response = linkResponse(state)
  if (isClosed(state)) {
    process.nextTick(finish, state)
    return
  }
  response.on('close', onResponseClose)
  if (response.socket === null) watchPipelined(state)
  // Node holds back the `close` of an HTTP/2 response to HEAD until it is ended, which an abandoned one never is.
  else if (state.request.method === 'HEAD') streamOf(state)?.once('close', () => finish(state))
}

function streamOf({ request, reply }: ActiveState): ServerHttp2Stream | undefined {
  return request.raw.httpVersionMajor === 2 ? (reply.raw as unknown as Http2ServerResponse).stream : undefined
}

/** A request made in memory, as by the WebSocket plugin's `injectWS`, may have no socket. */
function socketOf({ request }: ActiveState): Socket | undefined {
  return request.raw.socket
}

/** Whether the connection, or the request's HTTP/2 stream, is gone. */
export function isClosed(state: ActiveState): boolean {
  return streamOf(state)?.destroyed ?? (state.reply.raw.destroyed || socketOf(state)?.destroyed === true)
}

/** Ends a response that cannot be completed, in a way that the client cannot take for success. */
export function cutShort(state: ActiveState): void {
  // Without an error, an HTTP/2 stream is reset with the code for "no error".
  state.reply.raw.destroy(streamOf(state) && new Error('response cut short'))
}

function onResponseClose(this: object): void {
  finish(peekState(this) as ActiveState)
}

const pipelined = new WeakMap<Socket, Set<ActiveState>>()

/** A response still queued behind another gets no `close` event when the connection drops. */
function watchPipelined(state: ActiveState): void {
  const { socket } = state.request.raw
  const queued = pipelined.get(socket) ?? new Set()
  if (!pipelined.has(socket)) {
    pipelined.set(socket, queued)
    socket.once('close', () => queued.forEach(finish))
  }
  queued.add(state)
  state.reply.raw.once('close', () => queued.delete(state))
}

function finish(state: ActiveState): void {
  if (state.ended) return
  state.ended = true
  state.aborted = wasCutShort(state)
  if (state.aborted) abortSignal(state)
  if (state.context === undefined) runEndPhases(state)
  else state.context.runInAsyncScope(runEndPhases, undefined, state)
}

function wasCutShort(state: ActiveState): boolean {
  const response = state.reply.raw
  const stream = streamOf(state)
  if (stream !== undefined) return stream.aborted || Boolean(stream.rstCode) || !response.headersSent
  // An upgraded connection is no longer HTTP, so its response never ends.
  if (!response.writableEnded) return !isUpgraded(state)
  // Node also reports a response as finished when its last write failed.
  return Boolean(socketOf(state)?.errored) || (response.socket === null && !response.writableFinished)
}

function runEndPhases({ request, reply, steps = [] }: ActiveState): void {
  for (let index = steps.length - 1; index >= 0; index--) {
    const step = steps[index]!
    if (step.spec.onEnd === undefined) continue
    try {
      const result = step.spec.onEnd(request, reply, step)
      if (result !== reply && isThenable(result)) {
        result.then(undefined, (error) => logPhaseFailure(request, step.spec, 'onEnd', error))
      }
    } catch (error) {
      logPhaseFailure(request, step.spec, 'onEnd', error)
    }
  }
}
