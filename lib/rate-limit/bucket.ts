import { MAX_LIFETIME, TOLERANCE, type Meter } from './meter.js'
import type { BucketRule } from './store.js'

interface Bucket {
  tokens: number
  updatedAt: number
  /** From this time on the bucket is full, as if the key had never been seen. */
  fullAt: number
}

export const bucketMeter: Meter<Bucket, BucketRule> = {
  empty: () => ({ tokens: 0, updatedAt: 0, fullAt: -Infinity }),
  advance: (bucket, rule, now) => fill(bucket, rule, tokensAt(bucket, rule, now), now),
  left: (bucket) => bucket.tokens,
  timeToFit: (bucket, rule, cost) => timeToGain(Math.min(cost, rule.burst) - bucket.tokens, rule),
  spend: (bucket, rule, units, now) => fill(bucket, rule, bucket.tokens - units, now),
  wholeAt: (bucket) => bucket.fullAt,
  refund: (bucket, rule, cost, now) => fill(bucket, rule, tokensAt(bucket, rule, now) + cost, now),
}

function tokensAt(bucket: Bucket, rule: BucketRule, now: number): number {
  if (now >= bucket.fullAt) return rule.burst
  return bucket.tokens + (Math.max(0, now - bucket.updatedAt) * rule.rps) / 1000
}

function fill(bucket: Bucket, rule: BucketRule, tokens: number, now: number): void {
  bucket.tokens = Math.min(rule.burst, tokens)
  bucket.updatedAt = now
  bucket.fullAt = now + timeToGain(rule.burst - tokens, rule)
}

/** In whole milliseconds, rounded up. */
export function timeToGain(tokens: number, rule: BucketRule): number {
  return tokens <= TOLERANCE ? 0 : Math.min(MAX_LIFETIME, Math.ceil(((tokens - TOLERANCE) * 1000) / rule.rps))
}
