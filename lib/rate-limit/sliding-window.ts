import { TOLERANCE, wholeUnits, type Meter } from './meter.js'
import type { WindowRule } from './store.js'

/** Time is cut into slices, this many to a window. A charge counts for one window, and at most one slice longer. */
export const SLICES = 8

/**
 * What was spent in the slice of the latest charge and in each of the `SLICES` before it, then that charge's time.
 * One flat list of numbers takes a third less memory than an object around one.
 */
type Log = number[]
const LATEST = SLICES + 1
const EMPTY: Log = [...Array.from({ length: LATEST }, () => 0), -Infinity]

/** Never lets more than the limit into any span of one length. */
export const slidingWindowMeter: Meter<Log, WindowRule> = {
  empty: () => EMPTY.slice(),
  take(log, rule, cost, now) {
    // A clock that stepped back neither frees nor freezes the budget.
    if (log[LATEST]! > now) log[LATEST] = now
    const oldest = expire(log, rule, now)
    let left = leftIn(log, rule, oldest)
    const allowed = cost === 0 || cost - left <= TOLERANCE
    const isCharged = allowed && cost > 0
    const delay = allowed ? 0 : timeToFree(log, rule, cost - left, now)
    if (isCharged) {
      spend(log, rule, cost, now)
      left -= cost
    }
    const remaining = wholeUnits(left)
    const resetAt = isCharged ? now + rule.length : wholeAt(log, rule, now)
    return { allowed, remaining, delay, resetAt, now, growsAt: now + timeToFree(log, rule, remaining + 1 - left, now) }
  },
  left: (log, rule) => leftIn(log, rule, SLICES),
  timeToFit: (log, rule, cost, now) => timeToFree(log, rule, cost - leftIn(log, rule, SLICES), now),
  refund(log, rule, cost, _now, charged) {
    const age = sliceOf(log[LATEST]!, rule) - sliceOf(charged.now, rule)
    if (age >= 0 && age <= SLICES) log[age] = Math.max(0, log[age]! - cost)
  },
}

/** Empties the slices that no longer count. Gives the age of the oldest that does, or -1. */
function expire(log: Log, rule: WindowRule, now: number): number {
  let age = SLICES
  for (; age >= 0; age--) {
    if (log[age] === 0) continue
    if (expiryOf(log, rule, age) > now) break
    log[age] = 0
  }
  return age
}

function leftIn(log: Log, rule: WindowRule, oldest: number): number {
  let used = 0
  for (let age = 0; age <= oldest; age++) used += log[age]!
  return rule.limit - used
}

function spend(log: Log, rule: WindowRule, units: number, now: number): void {
  const passed = sliceOf(now, rule) - sliceOf(log[LATEST]!, rule)
  for (let age = SLICES; passed > 0 && age >= 0; age--) log[age] = age < passed ? 0 : log[age - passed]!
  log[0]! += units
  log[LATEST] = now
}

function timeToFree(log: Log, rule: WindowRule, units: number, now: number): number {
  if (units <= TOLERANCE) return 0
  for (let age = SLICES; age >= 0; age--) {
    units -= log[age]!
    if (units <= TOLERANCE) return expiryOf(log, rule, age) - now
  }
  return rule.length
}

function wholeAt(log: Log, rule: WindowRule, now: number): number {
  for (let age = 0; age <= SLICES; age++) if (log[age]! > 0) return expiryOf(log, rule, age)
  return now
}

function sliceOf(time: number, rule: WindowRule): number {
  return Math.floor((time * SLICES) / rule.length)
}

/** One length after the last moment at which the slice can have been charged. */
function expiryOf(log: Log, rule: WindowRule, age: number): number {
  const latest = log[LATEST]!
  if (age === 0) return latest + rule.length
  return Math.ceil(((sliceOf(latest, rule) - age + 1) * rule.length) / SLICES) - 1 + rule.length
}
