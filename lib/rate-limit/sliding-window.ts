import { TOLERANCE, type Meter } from './meter.js'
import type { WindowRule } from './store.js'

/** Time is cut into slices, this many to a window. A charge counts for one window, and at most one slice longer. */
export const SLICES = 10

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
  advance(log, rule, now) {
    // A clock that stepped back neither frees nor freezes the budget.
    if (log[LATEST]! > now) log[LATEST] = now
    for (let age = SLICES; age >= 0; age--) {
      if (log[age] === 0) continue
      if (expiryOf(log, rule, age) > now) break
      log[age] = 0
    }
  },
  left,
  timeToFit(log, rule, cost, now) {
    let missing = cost - left(log, rule)
    if (missing <= TOLERANCE) return 0
    for (let age = SLICES; age >= 0; age--) {
      missing -= log[age]!
      if (missing <= TOLERANCE) return expiryOf(log, rule, age) - now
    }
    return rule.length
  },
  spend(log, rule, units, now) {
    const passed = sliceOf(now, rule) - sliceOf(log[LATEST]!, rule)
    for (let age = SLICES; passed > 0 && age >= 0; age--) log[age] = age < passed ? 0 : log[age - passed]!
    log[0]! += units
    log[LATEST] = now
  },
  wholeAt(log, rule, now) {
    for (let age = 0; age <= SLICES; age++) if (log[age]! > 0) return expiryOf(log, rule, age)
    return now
  },
  refund(log, rule, cost, _now, charged) {
    const age = sliceOf(log[LATEST]!, rule) - sliceOf(charged.now, rule)
    if (age >= 0 && age <= SLICES) log[age] = Math.max(0, log[age]! - cost)
  },
}

function left(log: Log, rule: WindowRule): number {
  let used = 0
  for (let age = 0; age <= SLICES; age++) used += log[age]!
  return rule.limit - used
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
