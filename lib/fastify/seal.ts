import type { FastifyReply } from 'fastify'
import type { ActiveState } from '../contract/state.js'

/** The ways to give a reply a content type again. */
const TYPE_SETTERS = ['type', 'header'] as const

/**
 * Makes `reply.sent` true while an answer is still in the `onSend` hooks, so that Fastify starts no further hook or
 * handler. Returns whether this call did so.
 */
export function seal(state: ActiveState): boolean {
  const { reply } = state
  if (state.failure !== undefined || state.timedOut || reply.sent) return false
  state.seal = reply.hasHeader('content-type') ? 'typed' : 'untyped'
  Object.defineProperty(reply, 'sent', { get: () => isSealed(state) || reply.sent, configurable: true })
  for (const name of TYPE_SETTERS) {
    const set = reply[name] as (...parts: unknown[]) => FastifyReply
    reply[name] = function setUnlessFailed(this: FastifyReply, ...parts: unknown[]) {
      isSealed(state)
      return set.apply(this, parts)
    }
  }
  return true
}

/** If a hook fails, an error handler must be free to answer. The one sign is that Fastify drops the content type. */
export function isSealed(state: ActiveState): boolean {
  if (state.seal === 'typed' && !state.reply.hasHeader('content-type')) unseal(state)
  return state.seal !== undefined
}

export function unseal(state: ActiveState): void {
  if (state.seal === undefined) return
  state.seal = undefined
  Reflect.deleteProperty(state.reply, 'sent')
}
