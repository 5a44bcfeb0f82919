import { AsyncResource } from 'node:async_hooks'
import { isThenable } from '../common/maybe-promise.js'
import { Rejection } from '../http/rejection.js'
import { abortWithError, isPending } from '../request/answer.js'
import { evaluate } from '../contract/condition.js'
import { isClosed, watchEnd } from '../fastify/end.js'
import { watchHeaders } from '../fastify/headers.js'
import { logEvent } from '../request/log.js'
import type { MiddlewareSpec } from '../contract/middleware.js'
import type { Operation } from './program.js'
import { isSending, trackSend } from '../fastify/send.js'
import type { ActiveState, ActiveStep } from '../contract/state.js'
import { asFailure } from '../chain/step.js'

export type Done = (error?: Error) => void

/** Runs a plan for one request. `done` is called only if no step answered, so an answer ends the lifecycle. */
export function runPlan(plan: readonly Operation[], state: ActiveState, done: Done): void {
  // The not-found handler is the one place where hooks run again after a send, when an error handler calls it.
  const is404 = state.request.is404
  if (is404) state.sendsBeforeNotFound ??= state.sends
  if (isSending(state)) return
  trackSend(state)
  new Walk(plan, state, is404, done).proceed(0, false)
}

/** Hands the request back to Fastify. A reply that cannot be written throws from here, perhaps with no caller left. */
export function resume(done: Done): void {
  try {
    done()
  } catch (error) {
    done(asFailure(error))
  }
}

class Walk {
  readonly plan: readonly Operation[]
  readonly state: ActiveState
  readonly done: Done
  readonly was404: boolean

  constructor(plan: readonly Operation[], state: ActiveState, was404: boolean, done: Done) {
    this.plan = plan
    this.state = state
    this.done = done
    this.was404 = was404
  }

  /** Whether the request was answered, handed to the not-found handler, or abandoned by its client. */
  isOver(): boolean {
    const { state } = this
    return isSending(state) || state.ended || state.reply.sent || state.request.is404 !== this.was404
  }

  /** A client that left during a wait ends the request, also if no step watches for that. */
  proceedAfterWait(start: number, isAdmitted: boolean): void {
    if (!isClosed(this.state)) this.proceed(start, isAdmitted)
  }

  proceed(start: number, isAdmitted: boolean): void {
    try {
      if (!this.advance(start, isAdmitted)) return
    } catch (error) {
      return this.fail(error)
    }
    resume(this.done)
  }

  /** Runs operations until one must be waited for. Returns whether the end was reached with no answer. */
  advance(start: number, isAdmitted: boolean): boolean {
    const { request, reply } = this.state
    let index = start
    while (!this.isOver()) {
      const operation = this.plan[index]
      if (operation === undefined) return true

      if (operation.condition !== undefined && !isAdmitted) {
        const verdict = evaluate(operation.condition, request, reply)
        if (verdict === true) isAdmitted = true
        else if (verdict === false) index = operation.skipTo
        else return this.awaitVerdict(verdict, index, operation.skipTo)
        continue
      }
      isAdmitted = false
      index++
      const { spec } = operation
      if (spec === undefined) continue

      const result = this.begin(spec, operation)
      if (result !== undefined && isPending(result, reply)) return this.awaitStep(result, spec, index)
      if (spec.around !== undefined) return this.enter(spec, index)
    }
    return false
  }

  begin(spec: MiddlewareSpec, { position, hasLaterPhases }: Operation): unknown {
    const { state } = this
    const step: ActiveStep = { spec, position, data: undefined }
    if (hasLaterPhases) {
      if (state.steps === undefined) state.steps = [step]
      else state.steps.push(step)
      if (spec.onEnd !== undefined) watchEnd(state)
      if (spec.onHeaders !== undefined) watchHeaders(state)
      if (spec.onHandler !== undefined) state.awaitsHandler = true
    }
    return spec.onRequest?.(state.request, state.reply, step)
  }

  awaitVerdict(verdict: PromiseLike<boolean>, index: number, skipTo: number): false {
    verdict.then(
      (applies) => this.proceedAfterWait(applies ? index : skipTo, applies),
      (error) => this.fail(error),
    )
    return false
  }

  awaitStep(result: PromiseLike<unknown>, spec: MiddlewareSpec, next: number): false {
    result.then(
      () => (spec.around === undefined ? this.proceedAfterWait(next, false) : this.enter(spec, next)),
      (error) => this.fail(error),
    )
    return false
  }

  enter(spec: MiddlewareSpec, next: number): false {
    if (this.isOver()) return false
    let hasLeft = false
    const proceed = (): void => {
      if (hasLeft) return
      hasLeft = true
      this.state.context = new AsyncResource('ginx')
      this.proceed(next, false)
    }
    const fail = (err: unknown): void => {
      if (hasLeft) return logEvent(this.state.request, 'error', `${spec.name} failed after next()`, { err })
      hasLeft = true
      this.fail(err)
    }
    try {
      const result = spec.around!(this.state.request, proceed)
      if (isThenable(result)) result.then(undefined, fail)
    } catch (error) {
      fail(error)
    }
    return false
  }

  fail(err: unknown): void {
    const { request, reply, controller } = this.state
    if (this.isOver()) {
      // A step that stops because its signal aborted has done the right thing.
      const isObedient = controller?.signal.aborted === true && err === controller.signal.reason
      if (!isObedient) logEvent(request, 'error', 'step failed after the request was over', { err })
    } else if (err instanceof Rejection) abortWithError(reply, err.statusCode, err.message)
    else this.done(asFailure(err))
  }
}
