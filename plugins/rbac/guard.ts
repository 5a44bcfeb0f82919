import type { FastifyReply, FastifyRequest } from 'fastify'
import { defineGuard, type Guard } from '../../lib/chain/index.js'
import { andThen, isThenable, type MaybePromise } from '../../lib/common/maybe-promise.js'
import { OptionReader } from '../../lib/common/options.js'
import type { AnyRequest } from '../../lib/contract/index.js'
import {
  abortWithError,
  afterApproval,
  afterCallback,
  createFailureLog,
  getUserId,
  getUserRoles,
} from '../../lib/request/index.js'

/** What a guard required. */
export interface Requirement {
  /** For the permission guards. */
  readonly resource?: string
  /** For the permission guards. */
  readonly action?: string
  /** For `requireRole`. */
  readonly roles?: readonly string[]
}

/** What a guard required, and of whom. */
export interface AccessCheck extends Requirement {
  readonly userId: string
}

/** Options of the `require…` guards. */
export interface GuardOptions<Request extends AnyRequest = FastifyRequest> {
  /** A further rule, such as ownership, asked once the permission is granted. Only `true` allows. */
  assert?: (request: Request) => MaybePromise<boolean>
  /** Called before an allowed request goes on. */
  onGranted?: (request: Request, reply: FastifyReply, check: AccessCheck) => unknown
  /** Called before the 403. If it answers, that is the response. */
  onDenied?: (request: Request, reply: FastifyReply, check: AccessCheck) => unknown
}

export const GUARD_OPTIONS = ['assert', 'onGranted', 'onDenied'] as const

/** What differs between the guards. */
interface Rule<Needed extends Requirement> {
  readonly name: string
  /** The message of the 403. */
  readonly denial: string
  readonly requirement: Needed | ((request: FastifyRequest) => MaybePromise<Needed>)
  decide(userId: string, needed: Needed, tokenRoles: readonly string[]): MaybePromise<boolean>
}

export function createGuard<Needed extends Requirement>(rule: Rule<Needed>, options: object | undefined): Guard {
  const { name, denial, requirement, decide } = rule
  const read = new OptionReader<GuardOptions>(name, options, GUARD_OPTIONS)
  const assert = read.callback('assert')
  const onGranted = read.callback('onGranted')
  const onDenied = read.callback('onDenied')
  const logFailure = createFailureLog('permission check failed')

  function fail(reply: FastifyReply, error: unknown): void {
    logFailure(reply.request, error)
    abortWithError(reply, 500, 'permission check failed')
  }

  function check(reply: FastifyReply, userId: string, needed: Needed): unknown {
    let verdict: MaybePromise<boolean>
    try {
      verdict = decide(userId, needed, getUserRoles(reply.request))
    } catch (error) {
      return fail(reply, error)
    }
    if (verdict === true && assert === undefined && onGranted === undefined) return undefined
    return conclude(reply, { userId, ...needed }, verdict)
  }

  function conclude(reply: FastifyReply, access: AccessCheck, verdict: MaybePromise<boolean>): unknown {
    if (isThenable(verdict)) {
      return Promise.resolve(verdict).then(
        (isGranted) => conclude(reply, access, isGranted),
        (error) => fail(reply, error),
      )
    }
    const { request } = reply
    return andThen(verdict && (assert === undefined || assert(request)), (isAllowed) => {
      if (isAllowed === true) return afterApproval(onGranted?.(request, reply, access), reply, () => undefined)
      return afterCallback(onDenied?.(request, reply, access), reply, () => void abortWithError(reply, 403, denial))
    })
  }

  return defineGuard({
    name,
    traits: ['needsUser'],
    onRequest(request, reply) {
      const userId = getUserId(request)
      if (userId === undefined) return void abortWithError(reply, 401, 'user not authenticated')
      if (typeof requirement !== 'function') return check(reply, userId, requirement)
      return andThen(requirement(request), (needed) => check(reply, userId, needed))
    },
  })
}
