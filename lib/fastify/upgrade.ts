import type { IncomingMessage, ServerResponse } from 'node:http'
import type { ActiveState } from '../contract/state.js'

/** Node sets `upgrade` only when a listener takes the connection; otherwise the header is an offer that it ignored. */
type RawRequest = IncomingMessage & { upgrade?: boolean }

/** Whether the handler took the connection over for another protocol, such as WebSocket. */
export function isUpgraded({ request, reply, sends }: ActiveState): boolean {
  const isAsked = request.headers.upgrade !== undefined && (request.raw as RawRequest).upgrade !== false
  return isAsked && sends === 0 && reply.sent && !reply.raw.headersSent
}

/**
 * Node no longer reads, times or closes a connection that asked for an upgrade. The WebSocket plugin closes a refused
 * one only if its own hook ran, which a refusal by an earlier chain prevents.
 */
export function closeIfNotUpgraded({ request, reply }: ActiveState): void {
  const { upgrade, socket } = request.raw as RawRequest
  // That plugin's `injectWS` makes a request without a socket, whose response never reports `finish`.
  if (socket === undefined) reply.raw.once('prefinish', () => setImmediate(() => reply.raw.destroy()))
  if (upgrade !== true) return
  reply.raw.shouldKeepAlive = false
  reply.raw.once('finish', closeConnection)
}

function closeConnection(this: ServerResponse): void {
  this.socket?.destroySoon()
}
