import type { FastifyRequest } from 'fastify'
import { GinxError } from '../../lib/common/errors.js'
import { andThen, isThenable, type MaybePromise } from '../../lib/common/maybe-promise.js'
import { invalidArgument, OptionReader, show } from '../../lib/common/options.js'
import { warnOnce } from '../../lib/common/warn.js'
import { Rejection } from '../../lib/http/rejection.js'
import { capacityOf } from '../../lib/rate-limit/meter.js'
import type { RateLimitDecision, RateLimitRule } from '../../lib/rate-limit/store.js'
import { faultOf, type Budgets } from './budgets.js'
import { infoOf, retryAfterOf, timeToGrow, toSeconds } from './figures.js'
import { visibleKey } from './key.js'
import type { ConsumeResult, RateLimiter, RateLimitKey } from './options.js'
import { isCost, type Settings } from './settings.js'

type Purpose = 'peek' | 'consume' | 'force'

/** The methods that reach a budget outside a request's way through the limiter. */
export function methodsByHand(
  { keys, clock, dryRun, decider }: Settings,
  { scope, ruleOf, store, localStore, onStoreError, bounded }: Budgets,
  logFailure: (request: FastifyRequest, error: unknown) => void,
): Pick<RateLimiter, 'peek' | 'consume' | 'reset'> {
  const warnOfFailure = warnOnce('GINX_RATE_LIMIT_STORE_FAILED')

  /** It awaits only what is a promise, since a memory store takes less time than an `await`. */
  async function settle(purpose: Purpose, given: RateLimitKey, cost: number): Promise<ConsumeResult> {
    const request = isRequest(given) ? given : undefined
    const key = request ? await keys.of(request) : keys.named(purpose === 'peek' ? purpose : 'consume', given)
    let rule: RateLimitRule | undefined
    try {
      const found = ruleOf(key, request!)
      rule = isThenable(found) ? await found : found
    } catch (error) {
      throw request === undefined && error instanceof TypeError ? lacksRequest(error) : error
    }
    if (rule === undefined) {
      const reset = toSeconds(clock.now())
      return { allowed: true, key: visibleKey(key), limit: Infinity, remaining: Infinity, reset, retryAfter: 0 }
    }
    if (rule.kind === 'bucket' && rule.wait > 0) rule = { ...rule, wait: 0 }
    if (purpose === 'force') rule = { ...rule, force: true }

    try {
      const answer = take(rule, key, cost)
      const decision = isThenable(answer) ? await answer : answer
      const fault = faultOf(decision)
      if (fault !== undefined) throw fault
      return resultOf(purpose, key, rule, decision)
    } catch (error) {
      if (request !== undefined) logFailure(request, error)
      else warnOfFailure(`${decider.step}: the store failed: ${error instanceof Error ? error.message : show(error)}`)
      return { ...resultOf(purpose, key, rule, decideWithoutStore(purpose, rule, key, cost)), unavailable: true }
    }
  }

  function take(rule: RateLimitRule, key: string, cost: number): MaybePromise<RateLimitDecision> {
    const answer = bounded(store.take(rule, key, cost, clock.now()))
    return rule.force ? andThen(answer, (decision) => takeTheRest(rule, key, decision)) : answer
  }

  /** A store that ignores `force` has left something, which a further call takes. */
  function takeTheRest(rule: RateLimitRule, key: string, decision: RateLimitDecision): MaybePromise<RateLimitDecision> {
    if (decision.allowed || !decision.remaining) return decision
    return andThen(bounded(store.take(rule, key, decision.remaining, clock.now())), (rest) => {
      const after = { ...rest, allowed: false, delay: decision.delay }
      // Others may have spent in between. What is left shrinks with each round, so this ends.
      return rest.allowed || rest.remaining >= decision.remaining ? after : takeTheRest(rule, key, after)
    })
  }

  function decideWithoutStore(purpose: Purpose, rule: RateLimitRule, key: string, cost: number): RateLimitDecision {
    const now = clock.now()
    if (localStore !== undefined) return localStore.take(rule, key, cost, now)
    const allowed = onStoreError === 'allow'
    // Any figure would be false, and a handler that lets this pass answers as the limiter itself does.
    if (!allowed && !dryRun && purpose === 'peek') throw new Rejection(503, 'rate limiter unavailable')
    return { allowed, remaining: allowed ? capacityOf(rule) : 0, delay: 0, resetAt: now, now }
  }

  function resultOf(purpose: Purpose, key: string, rule: RateLimitRule, decision: RateLimitDecision): ConsumeResult {
    const { allowed, remaining } = decision
    const info = infoOf(key, rule, decision)
    // A cost of zero always fits, so `peek` works out for itself when one more would.
    const isSpent = purpose === 'peek' && allowed && remaining === 0
    const retryAfter = isSpent ? Math.max(1, toSeconds(timeToGrow(rule, decision))) : retryAfterOf(decision)
    return { allowed, key: info.key, limit: info.limit, remaining, reset: info.reset, retryAfter }
  }

  function lacksRequest(cause: TypeError): GinxError {
    const problem = 'the function for its limit failed on a key given by hand, which comes with no request'
    return new GinxError('GINX_INVALID_RATE_LIMIT', `${decider.step}: ${problem}; pass the request instead`, { cause })
  }

  return {
    async peek(key) {
      const { allowed: _allowed, ...usage } = await settle('peek', key, 0)
      return usage
    },
    consume(key, cost = 1, options) {
      try {
        if (!isCost(cost)) throw invalidArgument('consume', `a cost must be a number from 0 up, not ${show(cost)}`)
        const force = options !== undefined && new OptionReader('consume', options, ['force']).boolean('force', false)
        const result = settle(force ? 'force' : 'consume', key, cost)
        return dryRun ? result.then(allowAnyway) : result
      } catch (error) {
        return Promise.reject(error)
      }
    },
    async reset(given) {
      for (const key of isRequest(given) ? [await keys.of(given)] : keys.meantBy('reset', given)) {
        await localStore?.reset(scope, key)
        await bounded(store.reset(scope, key))
      }
    },
  }
}

function isRequest(key: unknown): key is FastifyRequest {
  return typeof key === 'object' && key !== null && 'raw' in key && 'headers' in key && 'params' in key
}

function allowAnyway(result: ConsumeResult): ConsumeResult {
  return result.allowed ? result : { ...result, allowed: true, wouldRefuse: true }
}
