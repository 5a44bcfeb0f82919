import type { FastifyInstance, FastifyPluginCallback, RawServerBase } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { createErrorHandler, noticeError } from '../run/failure.js'
import { wrapHandler } from '../run/handler-phase.js'
import { createHook, createLastHook, type RouteHook } from './hook.js'
import { retain } from './lifetime.js'
import { closeStandardOutput } from '../request/log.js'
import { SPEC, type Middleware } from '../contract/middleware.js'
import { restoreContext, runAfterSteps, runSendPhases } from '../run/phase-hooks.js'
import { routePreflights } from '../fastify/preflight.js'
import { Program, type StepNode } from '../run/program.js'

/** A plugin that applies to the scope that registers it. */
export type GinxPlugin<Options extends object = Record<never, never>> = FastifyPluginCallback<Options, RawServerBase>

type PayloadHook = (request: object, reply: object, payload: unknown, done: () => void) => void

/** Hooks to spread into one route's options. Only those that the steps need are present. */
export interface ChainRouteOptions {
  onRequest: RouteHook
  preParsing?: PayloadHook
  preValidation?: RouteHook
  preHandler?: RouteHook
  onSend?: PayloadHook
  onError?: PayloadHook
  errorHandler?: (error: unknown, request: object, reply: object) => void
}

/** What a program needs of Fastify, the same for a scope as for a route. */
export function hooksFor(program: Program, depth: number): ChainRouteOptions {
  const handlesErrors = program.specs.some(
    ({ onError, recover, traits }) =>
      recover !== undefined || (onError !== undefined && !traits?.includes('readsError')),
  )
  return {
    onRequest: createHook(program, 'chain', depth === Infinity),
    ...(program.uses('afterSteps') && { preParsing: runAfterSteps as PayloadHook }),
    ...(program.uses('around') && { preValidation: restoreContext as RouteHook }),
    ...(program.uses('onHandler') && { preHandler: createLastHook() }),
    ...(program.uses('onSend') && { onSend: runSendPhases as PayloadHook }),
    ...((handlesErrors || program.has('readsError')) && { onError: noticeError as PayloadHook }),
    ...(handlesErrors && { errorHandler: createErrorHandler(depth) as ChainRouteOptions['errorHandler'] }),
  }
}

const scopesWithErrorHandler = new WeakSet<FastifyInstance>()

function install(scope: FastifyInstance, nodes: readonly StepNode[]): void {
  const depth = scopeDepth(scope)
  const program = new Program(nodes, depth)
  const { errorHandler, ...hooks } = hooksFor(program, depth)

  for (const [name, hook] of Object.entries(hooks)) scope.addHook(name as 'onRequest', hook as RouteHook)
  if (hooks.preHandler !== undefined) scope.addHook('onRoute', wrapHandler)
  if (errorHandler !== undefined && !scopesWithErrorHandler.has(scope)) {
    scopesWithErrorHandler.add(scope)
    scope.setErrorHandler(errorHandler)
  }
  // The root's hooks also run for requests that match no route, which is what a preflight usually is.
  if (depth > 0 && program.has('answersPreflight')) routePreflights(scope, hooks.onRequest.name)

  const release = retain(program)
  scope.addHook('onClose', () => release().finally(() => closeStandardOutput(scope.server)))
}

/** Each encapsulated scope inherits from its parent. */
function scopeDepth(scope: object): number {
  const parent = Object.getPrototypeOf(scope) as object | null
  return parent !== null && 'addHook' in parent ? scopeDepth(parent) + 1 : 0
}

export function createPlugin<Options extends object>(
  name: string,
  nodesFor: (options: Options) => readonly StepNode[],
): GinxPlugin<Options> {
  const plugin: FastifyPluginCallback<Options> = (scope, options, done) => {
    try {
      install(scope, nodesFor(options))
    } catch (error) {
      return done(error as Error)
    }
    done()
  }
  return fastifyPlugin(plugin, { name, fastify: '5.x' }) as unknown as GinxPlugin<Options>
}

/** A middleware as a plugin of its own: a chain of one step, made from the options given to `register`. */
export function definePlugin<Options extends object>(
  name: string,
  factory: (options: Options) => Middleware,
): GinxPlugin<Options> {
  return createPlugin(`ginx-${name}`, (options: Options) => [{ spec: factory(options)[SPEC] }])
}
