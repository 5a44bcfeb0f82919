import type { FastifyReply, FastifyRequest } from 'fastify'
import { isThenable } from '../common/maybe-promise.js'
import { isClosed } from '../fastify/end.js'
import { holdNextAnswer } from '../fastify/held-answer.js'
import { logPhaseFailure } from '../request/log.js'
import { routesOfRequest } from '../fastify/route-table.js'
import { unseal } from '../fastify/seal.js'
import { peekState, type ActiveState, type ActiveStep, type Failure } from '../contract/state.js'

type ErrorPhase = readonly [ActiveStep, 'onError' | 'recover']

export type ErrorHandler = (error: unknown, request: FastifyRequest, reply: FastifyReply) => unknown

/**
 * Fastify's `onError` hook. Unlike an error handler it sees every error of every route in the scope, but it may not
 * send; so an answer given here is held until an error handler sends.
 */
export function noticeError(request: FastifyRequest, _reply: FastifyReply, error: unknown, done: () => void): void {
  const state = peekState(request) as ActiveState | undefined
  if (state?.steps === undefined || state.failure !== undefined) return done()
  unseal(state)
  const failure = (state.failure = { error, answer: undefined })
  const phases = state.steps
    .filter((step) => step.spec.onError !== undefined)
    .map((step): ErrorPhase => [step, 'onError'])
  phases.reverse()

  // A route declared before the chain was registered keeps Fastify's own handler, which would reveal the message.
  const recovery = recoveryStep(state, 0)
  if (recovery !== undefined && routesOfRequest(request).some((route) => route.hasDefaultErrorHandler)) {
    phases.push([recovery, 'recover'])
  }
  runUntilAnswered(state, failure, phases, done)
}

/** The error handler of a scope at `depth`. It leaves an outer scope's recovery to the handlers in between. */
export function createErrorHandler(depth: number): ErrorHandler {
  return function handleError(thrown, request, reply) {
    const state = peekState(request) as ActiveState | undefined
    const recovery = state === undefined ? undefined : recoveryStep(state, depth)
    const answer = state?.failure?.answer
    // An error that `onError` sent takes the place of the first, and needs recovery as much.
    const replacement = recovery !== undefined && answer?.payload instanceof Error ? answer.payload : undefined
    if (answer !== undefined && replacement === undefined) return void reply.send(thrown)
    const error = replacement ?? thrown
    // Only a rejection reaches the next handler whatever its value: Fastify would send a thrown string as a 200.
    if (state === undefined || recovery === undefined) return Promise.reject(error)

    unseal(state)
    const failure = (state.failure = { error, answer: undefined })
    runUntilAnswered(state, failure, [[recovery, 'recover']], () => {
      if (!reply.sent && !isClosed(state)) reply.send(failure.answer ? undefined : unanswered(error))
    })
    return undefined
  }
}

function unanswered(cause: unknown): Error {
  return new Error('internal server error', { cause })
}

function recoveryStep({ steps = [] }: ActiveState, minimumDepth: number): ActiveStep | undefined {
  let innermost: ActiveStep | undefined
  for (const step of steps) {
    if (step.spec.recover !== undefined && step.position.depth >= (innermost?.position.depth ?? minimumDepth)) {
      innermost = step
    }
  }
  return innermost
}

/** Calls `done` at the moment of an answer, not when the phase ends: `await reply.send()` waits for the response. */
function runUntilAnswered(state: ActiveState, failure: Failure, phases: ErrorPhase[], done: () => void): void {
  const { request, reply } = state
  holdNextAnswer(state, failure, done)
  next()

  function next(): void {
    if (failure.answer !== undefined) return
    const phase = phases.shift()
    if (phase === undefined || reply.raw.writableEnded) {
      state.capture = undefined
      return done()
    }
    const [step, name] = phase
    const fail = (error: unknown): void => {
      logPhaseFailure(request, step.spec, name, error)
      next()
    }
    let result: unknown
    try {
      result = step.spec[name]!(failure.error, request, reply, step)
    } catch (error) {
      return fail(error)
    }
    if (result !== reply && isThenable(result)) result.then(next, fail)
    else next()
  }
}
