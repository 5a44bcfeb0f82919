import type { FastifyInstance, FastifyReply, FastifyRequest, RouteOptions } from 'fastify'
import { isThenable, type MaybePromise } from '../common/maybe-promise.js'
import { hasAnswered } from '../request/answer.js'
import { isClosed } from '../fastify/end.js'
import { routesOfRequest, type ListedRoute } from '../fastify/route-table.js'
import { resume, type Done } from './runner.js'
import { peekState, type ActiveState } from '../contract/state.js'
import { asFailure } from '../chain/step.js'

// The `onHandler` phase must come after every hook of the route, or a cache hit could skip a guard. There are two ways
// to be sure of that: be the handler, or be the route's last `preHandler`.

const WRAPPED = Symbol('ginx.wrapped')

/** Fastify's `onRoute` hook. It sees only the routes declared after the chain has loaded. */
export function wrapHandler(route: RouteOptions): void {
  if (route.config !== undefined && WRAPPED in route.config) return
  route.config = { ...route.config, [WRAPPED]: true } as RouteOptions['config']
  const { handler } = route

  route.handler = function handlerAfterSteps(this: FastifyInstance, request, reply) {
    const state = peekState(request) as ActiveState | undefined
    if (state?.awaitsHandler !== true) return handler.call(this, request, reply)
    const isHandlerNeeded = runHandlerPhases(state, 0)
    // An async wrapper around this function must wait for an answer that is still in the `onSend` hooks.
    if (isHandlerNeeded === false) return reply.sent ? undefined : reply
    if (isHandlerNeeded === true) return follow(state, handler.call(this, request, reply))
    return Promise.resolve(isHandlerNeeded).then((isNeeded) => {
      const result: unknown = isNeeded ? follow(state, handler.call(this, request, reply)) : undefined
      // A promise for nothing would make Fastify send an empty body, ahead of a handler that calls `send` later.
      return result === undefined ? reply : result
    })
  }
  Object.defineProperty(route.handler, 'name', { value: handler.name })
}

function follow(state: ActiveState, result: unknown): unknown {
  if (result instanceof Promise) state.handling = result
  return result
}

/** Ends the hook named `hookName`, with the `onHandler` phases if they are due and nothing else can run them. */
export function leaveHook(hookName: string, request: FastifyRequest, reply: FastifyReply, done: Done): void {
  const state = peekState(request) as ActiveState | undefined
  if (state?.awaitsHandler !== true || WRAPPED in request.routeOptions.config) return done()
  const routes = routesOfRequest(request)
  if (routes.length === 0 || !routes.every((route) => isLastHook(route, hookName))) return done()
  if (hasAnswered(reply)) return

  let isHandlerNeeded: MaybePromise<boolean>
  try {
    isHandlerNeeded = runHandlerPhases(state, 0)
  } catch (error) {
    return done(asFailure(error))
  }
  if (isHandlerNeeded === true) done()
  else if (isHandlerNeeded !== false) {
    isHandlerNeeded.then(
      (isNeeded) => (isNeeded ? resume(done) : undefined),
      (error) => done(asFailure(error)),
    )
  }
}

function isLastHook({ hookNames, lastPreHandler }: ListedRoute, name: string): boolean {
  return lastPreHandler === name && hookNames.indexOf(name) === hookNames.length - 1
}

function runHandlerPhases(state: ActiveState, from: number): MaybePromise<boolean> {
  const { request, reply, steps = [] } = state
  state.awaitsHandler = false
  for (let index = from; index < steps.length; index++) {
    const step = steps[index]!
    if (step.spec.onHandler === undefined) continue
    if (hasAnswered(reply)) return false
    const result = step.spec.onHandler(request, reply, step)
    if (result !== reply && isThenable(result)) {
      return Promise.resolve(result).then(() => !isClosed(state) && runHandlerPhases(state, index + 1))
    }
  }
  return !hasAnswered(reply)
}
