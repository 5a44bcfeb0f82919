import { parse } from '@lukeed/ms'
import { warn } from './warn.js'

/** Milliseconds, or a number with one unit: `'250ms'`, `'30s'`, `'5m'`, `'1.5h'`, `'30d'`. */
export type Duration = number | string

const ONE_UNIT =
  /^(-?(?:\d+(?:\.\d+)?|\.\d+)) ?(ms|s|m|h|d|w|y|secs?|mins?|hrs?|(?:millisecond|second|minute|hour|day|week|year)s?)?$/

/** The milliseconds in `value`, or `undefined` if it is not a duration. */
export function toMilliseconds(value: unknown): number | undefined {
  if (typeof value === 'number') return Number.isNaN(value) ? undefined : value
  // The parser alone would read '1M' as a minute and '1smh' as a second, and it rejects zero.
  const match = typeof value === 'string' ? ONE_UNIT.exec(value.trim()) : null
  if (match === null) return undefined
  return Number(match[1]) === 0 ? 0 : parse(match[0])
}

/** `toMilliseconds` for what a user wrote. `subject` names the option or argument, as in `timeout: "after"`. */
export type DurationReader = (value: unknown, subject: string) => number | undefined

/** Text with no unit mostly comes from the environment, and means seconds. A reader warns of it once for each subject. */
export function createDurationReader(): DurationReader {
  let warnedOf: Set<string> | undefined
  return (value, subject) => {
    const milliseconds = toMilliseconds(value)
    if (!milliseconds || typeof value !== 'string' || /[a-z]/.test(value) || warnedOf?.has(subject)) return milliseconds
    warnedOf = (warnedOf ?? new Set<string>()).add(subject)
    warn(
      'GINX_DURATION_WITHOUT_UNIT',
      `${subject} is '${milliseconds}', text with no unit, so it is read as milliseconds; ` +
        `write '${milliseconds}s' for seconds, or '${milliseconds}ms'`,
    )
    return milliseconds
  }
}
