import type { Socket } from 'node:net'
import { watchEnd } from '../fastify/end.js'
import type { AnyReply, AnyRequest } from './request.js'
import { stateOf, type ActiveState, type RequestState } from '../contract/state.js'

/**
 * A signal that aborts at the request's deadline or when the client disconnects, and never on a healthy request.
 * Pass `reply` on a route that no chain or guard covers; without it, only a disconnect before the first byte is seen.
 */
export function getSignal(request: AnyRequest, reply?: AnyReply): AbortSignal {
  const state = stateOf(request)
  state.reply ??= reply as ActiveState['reply'] | undefined
  if (state.controller === undefined) {
    state.controller = new AbortController()
    if (state.timedOut || state.aborted) abortSignal(state)
    else if (state.reply === undefined) watchConnection(state)
  }
  if (state.reply !== undefined && !state.timedOut) watchEnd(state as ActiveState)
  return state.controller.signal
}

export function abortSignal({ controller, timedOut }: RequestState): void {
  controller?.abort(
    timedOut ? new DOMException('request timeout', 'TimeoutError') : new DOMException('client left', 'AbortError'),
  )
}

const latestOnConnection = new WeakMap<Socket, () => void>()

function watchConnection(state: RequestState): void {
  const { raw, socket } = state.request
  if (raw.httpVersionMajor === 2) {
    raw.once('aborted', () => abortSignal(state))
    return
  }
  if (socket === undefined) return
  if (socket.destroyed) return abortSignal(state)
  // A kept-alive connection carries many requests, so it gets one listener, which serves the latest.
  if (!latestOnConnection.has(socket)) socket.once('close', () => latestOnConnection.get(socket)?.())
  const writtenBefore = socket.bytesWritten
  latestOnConnection.set(socket, () => {
    if (socket.bytesWritten === writtenBefore) abortSignal(state)
  })
}
