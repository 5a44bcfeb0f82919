import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { GinxError } from '../common/errors.js'
import { isThenable } from '../common/maybe-promise.js'
import { show } from '../common/options.js'
import {
  defineMiddleware,
  isDefinedCondition,
  isFactory,
  SPEC,
  specOf,
  type MiddlewareSpec,
} from '../contract/index.js'
import { logEvent } from '../request/index.js'
import { asFailure } from '../run/index.js'

/** An ordinary Fastify `onRequest` hook, async or callback style. */
export type Hook = (
  this: FastifyInstance,
  request: FastifyRequest,
  reply: FastifyReply,
  done: (error?: Error) => void,
) => unknown

/** Reads a middleware or a hook, and refuses what only looks like one. */
export function toSpec(step: unknown): MiddlewareSpec {
  const spec = specOf(step)
  if (spec !== undefined) return spec
  if (typeof step !== 'function') {
    throw invalidStep(`a step is a middleware, a Chain or a Fastify hook, not ${show(step)}; see defineMiddleware()`)
  }
  const name = step.name || 'hook'
  if (isFactory(step)) throw invalidStep(`${name} is a factory; call it, as in use(${name}(…))`)
  if (isDefinedCondition(step)) throw invalidStep('a condition is not a step; write when(condition, step)')
  if (Symbol.for('skip-override') in step) {
    throw invalidStep(`${name} is a Fastify plugin; register it, or pass the middleware or the unbuilt Chain`)
  }
  if (step.length >= 3 && isAsync(step)) {
    throw invalidStep(`${name} is async and also takes done(); use one or the other`)
  }
  return defineMiddleware({
    name,
    onRequest: (mayTakeDone(step as Hook) ? adaptCallback : adaptPromise)(step as Hook),
  })[SPEC]
}

function isAsync(hook: object): boolean {
  return (hook as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] === 'AsyncFunction'
}

const COMMENTS_AND_STRINGS = /\/\*.*?\*\/|\/\/[^\n]*|(["'`])(?:\\.|(?!\1).)*\1/gs
const REST_PARAMETER = /^[^)=]*\.\.\.[\w$]+\s*\)/
const ARROW = /^(?:\(|[\w$]+\s*=>)/
/** A use of the keyword that can reach a third argument. */
const ARGUMENTS = /(?<![\w$#/]|[^.]\.\s*)arguments\b(?!\s*(?::|\.length|\[[01]\]))/

/**
 * A wrapper that passes on all its arguments, as tracing and spies do, hides how many the hook takes. Only its syntax
 * tells it from a hook that has finished when it returns, and to take it for one would skip a guard.
 */
function mayTakeDone(hook: Hook): boolean {
  if (isAsync(hook)) return false
  if (hook.length >= 3) return true
  const code = Function.prototype.toString.call(hook).replace(COMMENTS_AND_STRINGS, '')
  return REST_PARAMETER.test(code) || (!ARROW.test(code) && ARGUMENTS.test(code))
}

function invalidStep(problem: string): GinxError {
  return new GinxError('GINX_INVALID_STEP', `Chain: ${problem}`)
}

type OnRequest = (request: FastifyRequest, reply: FastifyReply) => unknown

function looksLikeStep(value: unknown): boolean {
  const isChain = typeof (value as { routeOptions?: unknown } | null | undefined)?.routeOptions === 'function'
  return typeof value === 'function' || specOf(value) !== undefined || isChain
}

function adaptPromise(hook: Hook): OnRequest {
  function checkResult(result: unknown): void {
    if (result !== undefined && [result].flat().some(looksLikeStep)) {
      throw invalidStep(`${hook.name || 'a hook'} returned a step instead of running; call the factory in use(…)`)
    }
  }
  let isCalling = false
  function misplacedDone(): void {
    const error = invalidStep(`${hook.name || 'a hook'} called done() without declaring it as its third parameter`)
    // From a timer or a callback, a throw would end the process.
    if (isCalling) throw error
    process.emitWarning(error)
    misuse = error
  }
  let misuse: GinxError | undefined
  return function runHook(request, reply) {
    if (misuse !== undefined) throw misuse
    let result: unknown
    try {
      isCalling = true
      result = hook.call(request.server, request, reply, misplacedDone)
    } finally {
      isCalling = false
    }
    // As in Fastify, a hook that returns the reply will answer later; the chain waits for that.
    return isThenable(result) ? Promise.resolve(result).then(checkResult) : checkResult(result)
  }
}

function adaptCallback(hook: Hook): OnRequest {
  return function runHook(request, reply) {
    let outcome: { error: unknown } | undefined
    let resume: (() => void) | undefined
    function done(err?: unknown): void {
      if (outcome !== undefined) {
        if (err) logEvent(request, 'error', 'hook failed after calling done()', { err })
        return
      }
      outcome = { error: err }
      resume?.()
    }
    function conclude(): void {
      if (outcome?.error) throw outcome.error
    }

    const result = hook.call(request.server, request, reply, done)
    const fail = (error: unknown): void => done(asFailure(error))
    // As in Fastify, a promise ends the hook as `done` does.
    if (result !== reply && isThenable(result)) result.then(() => done(), fail)
    return outcome === undefined ? new Promise<void>((resolve) => (resume = resolve)).then(conclude) : conclude()
  }
}
