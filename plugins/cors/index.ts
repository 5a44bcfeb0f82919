import type { FastifyReply, FastifyRequest } from 'fastify'
import { definePlugin, type GinxPlugin } from '../../lib/chain/index.js'
import { defineMiddleware, markFactories, stateOf, type Middleware, type StepRun } from '../../lib/contract/index.js'
import { mergeLists } from '../../lib/http/header-list.js'
import { readPolicy, type CorsOptions } from './policy.js'
import { createPreflightAnswer, isPreflight } from './preflight.js'

export type { Origins, OriginTest } from './origins.js'
export type { CorsOptions } from './policy.js'

/** Whether a page may read this response. */
type Readable = StepRun<boolean>

/** Answers preflights, and lets pages from the allowed origins read responses. */
export function cors(options: CorsOptions): Middleware {
  const policy = readPolicy(options)
  const { allowsOrigin, credentials, exposeHeaders } = policy
  const answerPreflight = createPreflightAnswer(policy, allowOrigin)

  function allowOrigin(request: FastifyRequest, reply: FastifyReply): void {
    reply.header('access-control-allow-origin', allowsOrigin === undefined ? '*' : request.headers.origin)
    if (credentials) reply.header('access-control-allow-credentials', 'true')
  }

  function apply(request: FastifyRequest, reply: FastifyReply, step: Readable, isAllowed: boolean): void {
    if (isPreflight(request)) return answerPreflight(request, reply, isAllowed)
    if (!isAllowed) return
    allowOrigin(request, reply)
    step.data = true
  }

  return defineMiddleware<boolean>({
    name: 'cors',
    traits: ['answersPreflight'],
    onRequest(request, reply, step) {
      // A constant policy sends its header with or without an Origin, so that any cached copy suits a browser.
      if (allowsOrigin === undefined) return apply(request, reply, step, true)
      const { origin } = request.headers
      if (origin === undefined) return undefined
      const verdict = allowsOrigin(origin, request)
      if (typeof verdict === 'boolean') return apply(request, reply, step, verdict)
      return verdict.then((isAllowed) => apply(request, reply, step, isAllowed))
    },
    // At the last moment, so that neither the handler's own Vary nor the order of steps can lose a name.
    onHeaders(request, reply, step) {
      if (allowsOrigin !== undefined) {
        const vary = reply.getHeader('vary')
        if (vary !== '*') reply.header('vary', mergeLists(vary, 'Origin'))
      }
      if (step.data !== true) return
      const { exposed } = stateOf(request)
      const names = exposed === undefined ? exposeHeaders : exposed.with(exposeHeaders).list
      if (names === '') return
      reply.header('access-control-expose-headers', mergeLists(reply.getHeader('access-control-expose-headers'), names))
    },
  })
}

/** Allows every origin, without credentials. For development. */
export function corsDefault(): Middleware {
  return cors({ origins: '*' })
}

markFactories(cors, corsDefault)

/** `cors` as a plugin of its own. */
export const corsPlugin: GinxPlugin<CorsOptions> = definePlugin('cors', cors)
