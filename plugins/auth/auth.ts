import type { FastifyReply, FastifyRequest } from 'fastify'
import { defineGuard, definePlugin, type GinxPlugin, type Guard } from '../../lib/chain/index.js'
import { isThenable } from '../../lib/common/maybe-promise.js'
import { OptionReader } from '../../lib/common/options.js'
import { markFactories } from '../../lib/contract/index.js'
import { toId, toRoles } from '../../lib/jwt/claim-map.js'
import { lifecycleBehind } from '../../lib/jwt/service.js'
import type { ParsedToken } from '../../lib/jwt/token.js'
import { afterApproval, hasAnswered, setUser } from '../../lib/request/index.js'
import { createRefresher, forbidStoring } from './auto-refresh.js'
import { createTokenFinder, MALFORMED } from './find-token.js'
import { AUTH_OPTIONS, type AuthOptions } from './options.js'
import { createRefusals } from './refusal.js'

/** Requires a valid token and sets the request's user from it. Works as a step and as a route's hook. */
export function auth(options: AuthOptions): Guard {
  const isService = typeof (options as { validateToken?: unknown } | undefined)?.validateToken === 'function'
  const read = new OptionReader<AuthOptions>('auth', isService ? undefined : options, AUTH_OPTIONS)
  const jwt = read.service('jwt', ['validateToken'])
  if (jwt === undefined) throw read.missing('jwt', 'write auth({ jwt: createJwt({ secret }) })')

  const { validateToken, renewToken } = jwt
  const lifecycle = lifecycleBehind(validateToken)
  const serviceClock = (lifecycle ?? (renewToken && lifecycleBehind(renewToken)))?.settings.clock
  const clock = (read.values.clock === undefined && serviceClock) || read.clock()
  const optional = read.boolean('optional', false)
  const onSuccess = read.callback('onSuccess')
  const findToken = createTokenFinder(read)
  const { refuse, refuseFor } = createRefusals(read, clock)
  const refreshIfDue = createRefresher(read, jwt, clock)

  /** Compared on each call, so that a method replaced later is honoured too. */
  const validate = (raw: string): unknown =>
    lifecycle !== undefined && jwt.validateToken === validateToken ? lifecycle.validate(raw) : jwt.validateToken(raw)

  function authenticate(request: FastifyRequest, reply: FastifyReply): unknown {
    const raw = findToken(request)
    if (raw === undefined) return optional ? undefined : refuse(request, reply, 'missing')
    if (raw === MALFORMED) return refuse(request, reply, 'invalid')
    let verdict: unknown
    try {
      verdict = validate(raw)
    } catch (error) {
      return refuseFor(request, reply, error, raw)
    }
    return isThenable(verdict) ? admitLater(request, reply, verdict, raw) : admit(request, reply, verdict, raw)
  }

  function admitLater(
    request: FastifyRequest,
    reply: FastifyReply,
    pending: PromiseLike<unknown>,
    raw: string,
  ): unknown {
    return Promise.resolve(pending).then(
      (verdict) => (hasAnswered(reply) ? undefined : admit(request, reply, verdict, raw)),
      (error) => refuseFor(request, reply, error, raw),
    )
  }

  function admit(request: FastifyRequest, reply: FastifyReply, verdict: unknown, raw: string): unknown {
    // Someone else's validator may answer anything, and only a user counts as a yes.
    const token = verdict as ParsedToken | null | undefined
    const id = toId(token?.userId)
    const roles = Array.isArray(token?.roles) ? token.roles : toRoles(token?.roles)
    if (!token || id === undefined || roles === undefined) return refuse(request, reply, 'invalid')
    setUser(request, { id, roles, token })
    return onSuccess === undefined ? refreshIfDue?.(request, reply, token, raw) : announce(request, reply, token, raw)
  }

  function announce(request: FastifyRequest, reply: FastifyReply, token: ParsedToken, raw: string): unknown {
    return afterApproval(onSuccess?.(request, reply, token), reply, () => refreshIfDue?.(request, reply, token, raw))
  }

  return defineGuard({
    name: 'auth',
    traits: [optional ? 'identifies' : 'authenticates'],
    onRequest: authenticate,
    onHeaders: refreshIfDue && forbidStoring,
  })
}

markFactories(auth)

/** `auth` as a plugin: `fastify.register(authPlugin, { jwt })`. */
export const authPlugin: GinxPlugin<AuthOptions> = definePlugin('auth', auth)
