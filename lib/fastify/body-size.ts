import type { FastifyReply, FastifyRequest } from 'fastify'
import { linkResponse, peekState, type ActiveState } from '../contract/state.js'

type Write = (this: object, ...parts: unknown[]) => unknown

/** Counts the bytes of a body that is streamed or written by hand. */
export function countStreamedBytes(state: ActiveState): void {
  if (state.write !== undefined) return
  const response = linkResponse(state)
  state.write = response.write as Write
  state.end = response.end as Write
  response.write = countingWrite as typeof response.write
  response.end = countingEnd as typeof response.end
}

function countingWrite(this: FastifyReply['raw'], ...parts: unknown[]): unknown {
  const state = peekState(this) as ActiveState
  state.streamedBytes = (state.streamedBytes ?? 0) + byteLength(parts)
  return state.write!.apply(this, parts)
}

function countingEnd(this: FastifyReply['raw'], ...parts: unknown[]): unknown {
  const state = peekState(this) as ActiveState
  // Fastify has already measured a body that it sends whole, for `Content-Length`.
  const isMeasured = state.streamedBytes === undefined && state.sends > 0 && this.headersSent
  if (isMeasured || this.writableEnded) return state.end!.apply(this, parts)
  // HTTP/2 passes the last chunk on to `write`, which must not count it again.
  const total = (state.streamedBytes ?? 0) + byteLength(parts)
  const result = state.end!.apply(this, parts)
  state.streamedBytes = total
  return result
}

function byteLength([chunk, encoding]: unknown[]): number {
  if (typeof chunk !== 'string') return chunk instanceof Uint8Array ? chunk.byteLength : 0
  return Buffer.byteLength(chunk, typeof encoding === 'string' ? (encoding as BufferEncoding) : undefined)
}

/** The bytes of body that were handed to the connection. */
export function bodySize(request: FastifyRequest, reply: FastifyReply, { streamedBytes }: ActiveState): number {
  const { statusCode, headersSent } = reply.raw
  if (request.method === 'HEAD' || statusCode === 204 || statusCode === 304 || !headersSent) return 0
  return streamedBytes ?? (Number(reply.getHeader('content-length')) || 0)
}
