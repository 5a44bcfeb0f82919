import type { FastifyReply, FastifyRequest } from 'fastify'
import { defineGuard } from '../../lib/chain/index.js'
import { andThen, isThenable, type MaybePromise } from '../../lib/common/maybe-promise.js'
import type { OptionReader } from '../../lib/common/options.js'
import { evaluate, stateOf, type StepRun } from '../../lib/contract/index.js'
import { isBackground } from '../../lib/fastify/index.js'
import type { BucketRule, RateLimitDecision, RateLimitRule, RateLimitStore } from '../../lib/rate-limit/store.js'
import type { WaitingRoom } from '../../lib/rate-limit/waiting-room.js'
import {
  abortWithError,
  afterCallback,
  createFailureLog,
  exposeHeader,
  getSignal,
  hasAnswered,
} from '../../lib/request/index.js'
import { limitOf, retryAfterOf, toSeconds } from './headers.js'
import { visibleKey } from './key.js'
import type { LimiterOptions, RateLimiter, RateLimitInfo } from './options.js'
import { readSettings, type LimiterKind } from './settings.js'

/** The rule for a request's key, or `undefined` where there is no limit. */
export type RuleSource = (key: string, request: FastifyRequest) => MaybePromise<RateLimitRule | undefined>

/** One request's way through a limiter. Each stage fills in what it learns. */
interface Attempt {
  readonly request: FastifyRequest
  readonly reply: FastifyReply
  readonly step: StepRun<Attempt>
  key: string
  rule: RateLimitRule
  cost: number
  /** The store that was asked last. */
  store: RateLimitStore
  decision: RateLimitDecision
}

/** Goes on to the next stage, with no promise or closure unless `value` is a promise. */
function proceed<T>(attempt: Attempt, value: MaybePromise<T>, next: (attempt: Attempt, value: T) => unknown): unknown {
  return isThenable(value) ? Promise.resolve(value).then((settled) => next(attempt, settled)) : next(attempt, value)
}

/** What buckets and windows have in common: everything but their rules. */
export function createLimiter(
  kind: LimiterKind,
  read: OptionReader<LimiterOptions>,
  rulesFor: (scope: string) => RuleSource,
  room?: WaitingRoom,
): RateLimiter {
  const settings = readSettings(kind, read)
  const { scope, keys, skip, costOf, refund, store, localStore, clock, onLimited, onAllowed } = settings
  const ruleOf = rulesFor(scope)
  const logFailure = createFailureLog('rate limit store failed', clock)

  function onRequest(request: FastifyRequest, reply: FastifyReply, step: StepRun<Attempt>): unknown {
    if (isBackground(request)) return
    const attempt: Attempt = { request, reply, step, key: '', rule: undefined!, cost: 0, store, decision: undefined! }
    return proceed(attempt, skip !== undefined && evaluate(skip, request, reply), findKey)
  }

  function findKey(attempt: Attempt, isSkipped: boolean): unknown {
    return isSkipped ? undefined : proceed(attempt, keys.of(attempt.request), findRule)
  }

  function findRule(attempt: Attempt, key: string): unknown {
    attempt.key = key
    return proceed(attempt, ruleOf(key, attempt.request), findCost)
  }

  function findCost(attempt: Attempt, rule: RateLimitRule | undefined): unknown {
    if (rule === undefined) return
    attempt.rule = rule
    return proceed(attempt, costOf(attempt.request), charge)
  }

  function charge(attempt: Attempt, cost: number): unknown {
    attempt.cost = cost
    let decision: MaybePromise<RateLimitDecision>
    try {
      decision = attempt.store.take(attempt.rule, attempt.key, cost, clock.now())
    } catch (error) {
      return onStoreFailure(attempt, error)
    }
    if (!isThenable(decision)) return decide(attempt, decision)
    return Promise.resolve(decision).then(
      (settled) => decide(attempt, settled),
      (error) => onStoreFailure(attempt, error),
    )
  }

  function onStoreFailure(attempt: Attempt, error: unknown): unknown {
    logFailure(attempt.request, error)
    if (settings.onStoreError === 'allow' || hasAnswered(attempt.reply)) return
    if (localStore === undefined) return abortWithError(attempt.reply, 503, 'rate limiter unavailable')
    attempt.store = localStore
    return charge(attempt, attempt.cost)
  }

  function decide(attempt: Attempt, decision: RateLimitDecision): unknown {
    attempt.decision = decision
    // A timeout may have answered while a store or a user's function was being waited for.
    if (hasAnswered(attempt.reply)) return decision.allowed ? giveBack(attempt) : undefined
    if (!decision.allowed) return refuse(attempt)
    if (room !== undefined && attempt.cost > 0 && (decision.delay > 0 || room.hasLine(attempt.key))) {
      return queue(attempt, room)
    }
    writeHeaders(attempt)
    return admit(attempt)
  }

  function queue(attempt: Attempt, room: WaitingRoom): unknown {
    const { request, reply, key, rule, cost, decision } = attempt
    if (room.isFull) {
      void giveBack(attempt)
      attempt.decision = { ...decision, allowed: false }
      return refuse(attempt)
    }
    writeHeaders(attempt)
    const share = (cost * 1000) / (rule as BucketRule).rps
    // The signal aborts only for a request that is over, which the chain then takes no further.
    return room
      .wait(key, decision.delay, share, getSignal(request, reply))
      .then((isTurn) => (isTurn ? admit(attempt) : giveBack(attempt)))
  }

  function admit(attempt: Attempt): unknown {
    attempt.step.data = attempt
    return onAllowed?.(attempt.request, attempt.reply, infoOf(attempt))
  }

  function refuse(attempt: Attempt): unknown {
    const { request, reply, decision } = attempt
    writeHeaders(attempt)
    if (settings.retryAfter) {
      reply.header('retry-after', `${retryAfterOf(decision)}`)
      exposeHeader(reply, 'Retry-After')
    }
    // The status is set first, so that a callback which sends only a body does not send it as a success.
    const result = onLimited?.(request, reply.code(429), infoOf(attempt))
    return afterCallback(result, reply, () => abortWithError(reply, 429, 'rate limit exceeded'))
  }

  function writeHeaders({ reply, rule, decision }: Attempt): void {
    for (const write of settings.headerWriters) write(reply, rule, decision)
  }

  async function giveBack({ request, store, rule, key, cost, decision }: Attempt): Promise<void> {
    try {
      if (cost > 0) await store.refund(rule, key, cost, clock.now(), decision)
    } catch (error) {
      logFailure(request, error)
    }
  }

  function onEnd(request: FastifyRequest, reply: FastifyReply, { data: attempt }: StepRun<Attempt>): unknown {
    // A request that its client cut short still shows the default status 200, which must not earn a refund.
    if (attempt === undefined || stateOf(request).aborted) return
    return andThen(evaluate(refund!, request, reply), (isDue) => (isDue ? giveBack(attempt) : undefined))
  }

  async function reset(key: string | number): Promise<void> {
    for (const stored of keys.meantBy(key)) {
      await localStore?.reset(scope, stored)
      await store.reset(scope, stored)
    }
  }

  const guard = defineGuard<Attempt>({
    name: kind.factory,
    traits: keys.needsUser ? ['needsUser'] : [],
    onRequest,
    onEnd: refund && onEnd,
    close: settings.ownStore?.clear,
  })
  return Object.assign(guard, { reset })
}

function infoOf({ key, rule, decision }: Attempt): RateLimitInfo {
  return {
    key: visibleKey(key),
    limit: limitOf(rule),
    remaining: decision.remaining,
    reset: toSeconds(decision.resetAt),
    retryAfter: retryAfterOf(decision),
  }
}
