import type { FastifyRequest } from 'fastify'
import { andThen, type MaybePromise } from '../../lib/common/maybe-promise.js'
import { OptionReader, show } from '../../lib/common/options.js'
import { DAY, evenCalendar, zonedCalendar, type Calendar } from '../../lib/rate-limit/calendar.js'
import type { WindowRule } from '../../lib/rate-limit/store.js'
import { visibleKey } from './key.js'
import { createLimiter, type RuleSource } from './limiter.js'
import { invalidResult, LIMITER_OPTIONS, MAX_QUOTA, type LimiterOptions, type RateLimiter } from './options.js'
import { checkAffordable } from './settings.js'

/** Options of `rateLimitPerMinute` and `rateLimitPerHour`. */
export interface WindowLimitOptions extends LimiterOptions {
  /** How many requests a key may make in one window. 0 refuses all; `Infinity` is unlimited. */
  limit: number | ((key: string, request: FastifyRequest) => MaybePromise<number>)
}

/** Options of `rateLimitPerDay`. */
export interface DayLimitOptions extends WindowLimitOptions {
  /** The IANA time zone whose midnight starts a day. Default `'UTC'`. */
  timeZone?: string
}

const LENGTHS = { Minute: 60_000, Hour: 3_600_000, Day: DAY }
const OPTIONS = ['limit', ...LIMITER_OPTIONS] as const
const VALID_LIMIT = `a whole number from 0 to ${MAX_QUOTA}, or Infinity`

/** Limits each key's requests in every minute of the clock. */
export function rateLimitPerMinute(options: WindowLimitOptions): RateLimiter {
  return windowLimiter('Minute', options)
}

/** Limits each key's requests in every hour of the clock. */
export function rateLimitPerHour(options: WindowLimitOptions): RateLimiter {
  return windowLimiter('Hour', options)
}

/** Limits each key's requests in every calendar day. */
export function rateLimitPerDay(options: DayLimitOptions): RateLimiter {
  return windowLimiter('Day', options)
}

markFactories(rateLimitPerMinute, rateLimitPerHour, rateLimitPerDay)

function windowLimiter(unit: keyof typeof LENGTHS, options: DayLimitOptions): RateLimiter {
  const id = unit.toLowerCase()
  const kind = { factory: `rateLimitPer${unit}`, id, policy: id, headerSuffix: `-${unit}` }
  const read = new OptionReader(kind.factory, options, unit === 'Day' ? ['timeZone', ...OPTIONS] : OPTIONS)
  const calendar = readCalendar(read)
  const clock = read.clock()
  const length = LENGTHS[unit]
  const { limit } = read.values
  if (limit === undefined) throw read.missing('limit', `give the requests per ${id}, such as limit: 100`)
  if (typeof limit !== 'function') {
    if (!isLimit(limit)) throw read.invalid('limit', `must be ${VALID_LIMIT}, or a function, not ${show(limit)}`)
    checkAffordable(read, 'limit', limit)
  }

  return createLimiter(kind, read, (scope): RuleSource => {
    function toRule(limit: number): WindowRule | undefined {
      if (!isLimit(limit)) throw invalidResult(kind.factory, 'limit', VALID_LIMIT, limit)
      return limit === Infinity
        ? undefined
        : { kind: 'window', scope, limit, length, boundaries: calendar(clock.now()).boundaries }
    }
    if (typeof limit === 'function') return (key, request) => andThen(limit(visibleKey(key), request), toRule)
    if (true as boolean) return () => toRule(limit)
    const fixed = toRule(limit)
    return () => fixed
  })
}

function isLimit(value: number): boolean {
  return value === Infinity || (Number.isInteger(value) && value >= 0 && value <= MAX_QUOTA)
}

function readCalendar(read: OptionReader<DayLimitOptions>): Calendar {
  const timeZone = read.string('timeZone', 'UTC')
  try {
    return timeZone === 'UTC' ? evenCalendar(DAY) : zonedCalendar('day', timeZone)
  } catch {
    throw read.invalid('timeZone', `must be an IANA time zone such as 'Europe/Paris', not ${show(timeZone)}`)
  }
}
