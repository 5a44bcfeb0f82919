import { bucketMeter } from './bucket.js'
import { fixedWindowMeter } from './fixed-window.js'
import { capacityOf, TOLERANCE, type Meter } from './meter.js'
import { slidingWindowMeter } from './sliding-window.js'
import type { DraftDecision, RateLimitDecision, RateLimitFeature, RateLimitRule } from './store.js'

type AnyMeter = Meter<object, RateLimitRule>

/** What the built-in stores know. */
export const FEATURES: readonly RateLimitFeature[] = Object.freeze(['anchored', 'sliding', 'block'])

export function meterOf(rule: RateLimitRule): AnyMeter {
  return rule.kind === 'bucket' ? bucketMeter : rule.mode === 'sliding' ? slidingWindowMeter : fixedWindowMeter
}

/** Decides on one cost, and takes from `budget` what is due. The caller keeps the block. */
export function charge(
  meter: AnyMeter,
  budget: object,
  rule: RateLimitRule,
  cost: number,
  now: number,
  blockedUntil: number,
): RateLimitDecision {
  meter.advance(budget, rule, now)
  let delay = cost === 0 ? 0 : meter.timeToFit(budget, rule, cost, now)
  const patience = rule.kind === 'bucket' ? rule.wait : 0
  const allowed = blockedUntil <= now && cost <= capacityOf(rule) && delay <= patience
  const due = allowed ? cost : rule.force ? Math.min(cost, meter.left(budget, rule)) : 0
  if (due > 0) meter.spend(budget, rule, due, now)

  let remaining = Math.max(0, Math.floor(meter.left(budget, rule) + TOLERANCE))
  let resetAt = meter.wholeAt(budget, rule, now)
  if (!allowed) {
    const blockEnd = blockAfterRefusal(rule, now, blockedUntil)
    delay = Math.max(meter.timeToFit(budget, rule, cost || 1, now), blockEnd - now)
    resetAt = Math.max(resetAt, blockEnd)
    if (blockEnd > now) remaining = 0
  }
  const decision: DraftDecision = { allowed, remaining, delay, resetAt, now }
  if (meter === slidingWindowMeter) decision.growsAt = now + meter.timeToFit(budget, rule, remaining + 1, now)
  if (blockedUntil > now) decision.blocked = true
  return decision
}

/** When a key's block ends, once it has been refused. */
export function blockAfterRefusal({ block, force }: RateLimitRule, now: number, blockedUntil: number): number {
  return blockedUntil > now || !block || force ? blockedUntil : now + block
}
