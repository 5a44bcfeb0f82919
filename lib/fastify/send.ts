import type { FastifyReply } from 'fastify'
import { Rejection } from '../http/rejection.js'
import { abortWithError } from '../request/answer.js'
import { holdNextAnswer, sendHeldAnswer } from './held-answer.js'
import { isSealed } from './seal.js'
import { peekState, type ActiveState, type RequestState } from '../contract/state.js'
import { closeIfNotUpgraded } from './upgrade.js'

/**
 * Counts this reply's `send` calls. No hook can: an earlier async `onSend` hook delays them all, and until it ends
 * nothing on the reply shows that it has been answered.
 */
export function trackSend(state: ActiveState): void {
  if (state.send !== undefined) return
  state.send = state.reply.send
  state.reply.send = trackedSend
  closeIfNotUpgraded(state)
}

export function isSending(state: RequestState): boolean {
  return state.sends > (state.sendsBeforeNotFound ?? 0)
}

function trackedSend(this: FastifyReply, payload?: unknown): FastifyReply {
  const state = peekState(this.request) as ActiveState
  if (state.capture !== undefined) {
    state.capture(payload)
    return this
  }
  if (isSealed(state)) return this
  state.sends++
  if (state.failure?.answer !== undefined) return sendHeldAnswer(state, state.failure, payload)
  if (payload instanceof Rejection) {
    // Fastify is already committed to its error path, so the refusal waits for the end of that.
    holdNextAnswer(state, (state.failure ??= { error: payload, answer: undefined }))
    abortWithError(this, payload.statusCode, payload.message)
  }
  return state.send!.call(this, payload)
}
