import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Guard } from '../../lib/chain/index.js'
import type { Clock } from '../../lib/common/clock.js'
import { GinxError } from '../../lib/common/errors.js'
import type { MaybePromise } from '../../lib/common/maybe-promise.js'
import { show } from '../../lib/common/options.js'
import type { Condition } from '../../lib/contract/index.js'
import type { RateLimitStore } from '../../lib/rate-limit/store.js'

/**
 * Names the budget that a request draws on; with no name, the request counts under its address. A list is an error,
 * and is in the type only so that `request.headers[name]` fits.
 */
export type RateLimitKeyFunction = (
  request: FastifyRequest,
) => MaybePromise<string | number | bigint | readonly string[] | null | undefined>

/** What a limiter decided about one request. */
export interface RateLimitInfo {
  readonly key: string
  /** A bucket's `rps`, or a window's `limit`. */
  readonly limit: number
  readonly remaining: number
  /** When the budget is whole again, in Unix seconds. */
  readonly reset: number
  /** Seconds until the request is worth repeating; 0 if it was allowed. */
  readonly retryAfter: number
}

/** Told of a decision. If it answers, that is the response. */
export type RateLimitCallback = (request: FastifyRequest, reply: FastifyReply, info: RateLimitInfo) => unknown

/** Options of every limiter. */
export interface LimiterOptions {
  /** `'user'` falls back to the address; `'path'` is the address and the route's pattern. Default `'ip'`. */
  key?: 'ip' | 'user' | 'path' | RateLimitKeyFunction
  /** With `key: 'user'`, a header that names the user when no step has. Only a gateway of yours may be able to set it. */
  trustedUserHeader?: string
  /** How many leading bits of an IPv6 address make one client. Default 56. */
  ipv6Prefix?: number
  /** Requests for which this holds are neither counted nor refused. */
  skip?: Condition
  /** What a request takes from the budget; zero or more. Default 1. */
  cost?: number | ((request: FastifyRequest) => MaybePromise<number>)
  /** Evaluated once the response is complete. If it holds, the cost is given back. */
  refund?: Condition
  /** Default: a memory store of the limiter's own. */
  store?: RateLimitStore
  /** Identifies the budgets in a store, and the policy in IETF headers. Required on a shared store. */
  name?: string
  /** When the store fails: answer 503, let the request pass, or count in this process. Default `'deny'`. */
  onStoreError?: 'deny' | 'allow' | 'local'
  /** Called before the 429 is sent. */
  onLimited?: RateLimitCallback
  /** Called when a counted request is about to go on. */
  onAllowed?: RateLimitCallback
  /** `true` writes `X-RateLimit-*`; `'ietf'` writes `RateLimit` and `RateLimit-Policy`. Default `true`. */
  headers?: boolean | 'ietf' | 'both'
  /** Whether a refusal carries `Retry-After`. Default `true`. */
  retryAfter?: boolean
  /** Default: the system clock. A Redis store uses the server's instead. */
  clock?: Clock
}

/** A step for a chain, and a hook for a route. */
export type RateLimiter = Guard & {
  /** Makes the budget of a key whole: an address, `user:<id>`, `<address>:<pattern>`, or what `key` returned. */
  reset(key: string | number): Promise<void>
}

export const LIMITER_OPTIONS = [
  'key',
  'trustedUserHeader',
  'ipv6Prefix',
  'skip',
  'cost',
  'refund',
  'store',
  'name',
  'onStoreError',
  'onLimited',
  'onAllowed',
  'headers',
  'retryAfter',
  'clock',
] as const satisfies (keyof LimiterOptions)[]

/** The largest burst or limit: the most that an integer in an IETF header may be. */
export const MAX_QUOTA = 999_999_999_999_999

/** For a user's function that gave something unusable. The request ends with it, and is never let through uncounted. */
export function invalidResult(owner: string, option: string, expected: string, value: unknown): GinxError {
  return new GinxError('GINX_INVALID_RATE_LIMIT', `${owner}: "${option}" must give ${expected}, not ${show(value)}`)
}
