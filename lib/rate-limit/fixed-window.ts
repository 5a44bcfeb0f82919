import { TOLERANCE, wholeUnits, type Meter } from './meter.js'
import type { WindowRule } from './store.js'

interface Count {
  used: number
  endsAt: number
}

/** A count that starts afresh: at the rule's boundaries, or one length after the key's first charge. */
export const fixedWindowMeter: Meter<Count, WindowRule> = {
  empty: () => ({ used: 0, endsAt: -Infinity }),
  take(count, rule, cost, now) {
    const end = rule.mode === 'anchored' ? anchoredEnd(count, rule, now) : nextBoundary(rule, now)
    // A count from a later window means that the clock stepped back, which must not hand out a fresh budget.
    if (count.endsAt < end) count.used = 0
    count.endsAt = end
    const delay = cost === 0 ? 0 : timeToFit(count, rule, cost, now)
    if (delay === 0) count.used += cost
    return { allowed: delay === 0, remaining: wholeUnits(rule.limit - count.used), delay, resetAt: end, now }
  },
  left: (count, rule) => rule.limit - count.used,
  timeToFit,
  refund(count, _rule, cost, _now, charged) {
    if (count.endsAt === charged.resetAt) count.used = Math.max(0, count.used - cost)
  },
}

function timeToFit({ used, endsAt }: Count, { limit }: WindowRule, cost: number, now: number): number {
  return used + cost <= limit + TOLERANCE ? 0 : endsAt - now
}

function anchoredEnd({ used, endsAt }: Count, { length }: WindowRule, now: number): number {
  return used > 0 && now < endsAt ? Math.min(endsAt, now + length) : now + length
}

function nextBoundary({ boundaries, length }: WindowRule, now: number): number {
  let anchor = boundaries[0]!
  if (now >= anchor) {
    for (anchor of boundaries) if (anchor > now) return anchor
  }
  return anchor + (Math.floor((now - anchor) / length) + 1) * length
}
