import type { FastifyReply, FastifyRequest } from 'fastify'
import { OptionReader } from '../common/options.js'
import { leaveHook } from '../run/handler-phase.js'
import { closeWithServer } from './lifetime.js'
import { defineMiddleware, SPEC, type Middleware, type MiddlewareSpec } from '../contract/middleware.js'
import { Program } from '../run/program.js'
import { runPlan, type Done } from '../run/runner.js'
import { activate } from '../contract/state.js'

/**
 * A hook for a route's `onRequest` or `preHandler`. Its parameters say nothing about the route, so that the route's
 * generics and type provider stay as they are.
 */
export type RouteHook = (request: object, reply: object, done: (error?: Error) => void) => void

/** A middleware that is also a route hook. */
export interface Guard extends RouteHook, Middleware {
  readonly name: string
}

// Fastify lists a route's hooks only by name. So each of ours has a name of its own, which leads back to its program.
const programs = new Map<string, WeakRef<Program>>()
const collected = new FinalizationRegistry<string>((name) => programs.delete(name))
let hookCount = 0

export function programOfHook(hookName: string): Program | undefined {
  return programs.get(hookName)?.deref()
}

function nameHook<Hook extends object>(hook: Hook, label: string): string {
  const name = `ginx:${label.replace(/\W|bound/g, '')}#${++hookCount}`
  Object.defineProperty(hook, 'name', { value: name })
  return name
}

/** The hook that runs a program: the one mechanism behind a chain, a plugin and a route's guard. */
export function createHook(program: Program, label: string, isOnRoute: boolean): RouteHook {
  const adopt = isOnRoute && program.uses('close') ? closeWithServer(program) : undefined

  function runSteps(request: FastifyRequest, reply: FastifyReply, done?: Done): Promise<void> | void {
    // Called by hand, as in `await guard(request, reply)`. After a refusal the promise never settles, so that the code
    // behind the guard cannot run.
    if (typeof done !== 'function') {
      return new Promise(
        (resolve, reject) => void runSteps(request, reply, (error) => (error ? reject(error) : resolve())),
      )
    }
    adopt?.(request.server.server)
    const state = activate(request, reply)
    const plan = program.planFor(request)
    const leave: Done =
      isOnRoute && state.awaitsHandler ? (error) => (error ? done(error) : leaveHook(name, request, reply, done)) : done
    if (plan.length === 0) leave()
    else runPlan(plan, state, leave)
  }

  const name = nameHook(runSteps, label)
  programs.set(name, new WeakRef(program))
  collected.register(program, name)
  return runSteps as RouteHook
}

/** A `preHandler` that runs the `onHandler` phases where it turns out to be the route's last hook. */
export function createLastHook(): RouteHook {
  function beforeHandler(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    leaveHook(name, request, reply, done)
  }
  const name = nameHook(beforeHandler, 'beforeHandler')
  return beforeHandler as RouteHook
}

const GUARD_OPTIONS = ['name', 'traits', 'onRequest', 'onHeaders', 'onEnd', 'close'] as const

/** Makes a middleware that is also a route hook. Of the later phases, only those that need no Fastify hook exist. */
export function defineGuard<Data = unknown>(spec: Pick<MiddlewareSpec<Data>, (typeof GUARD_OPTIONS)[number]>): Guard {
  new OptionReader('defineGuard', spec, GUARD_OPTIONS)
  const checked = defineMiddleware(spec)[SPEC]
  const hook = createHook(new Program([{ spec: checked }], Infinity), checked.name, true)
  return Object.assign(hook, { [SPEC]: checked })
}
