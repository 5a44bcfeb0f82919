import type { FastifyRequest } from 'fastify'
import { andThen, type MaybePromise } from '../../lib/common/maybe-promise.js'
import { invalidArgument, show, type OptionReader } from '../../lib/common/options.js'
import { addressKey, clientAddress, parseAddress } from '../../lib/http/address.js'
import { getUserId } from '../../lib/request/index.js'
import { invalidResult, type LimiterOptions, type RateLimitKeyFunction } from './options.js'

/** How a limiter tells its clients apart. */
export interface Keys {
  readonly needsUser: boolean
  /** The key in the store. */
  of(request: FastifyRequest): MaybePromise<string>
  /** Every key in the store that a user may mean by `key`. */
  meantBy(key: unknown): string[]
}

/**
 * Starts the key of a request for which the user's function gave none. Without it, a client that sends another's
 * address as its API key would spend that client's budget. A key that starts with it already gets a second one.
 */
const FALLBACK = '\0'

/** A stored key as the user's callbacks know it. */
export function visibleKey(key: string): string {
  return key.startsWith(FALLBACK) ? key.slice(1) : key
}

export function readKeys(owner: string, read: OptionReader<LimiterOptions>): Keys {
  const ipv6Prefix = read.integer('ipv6Prefix', 56, { min: 1, max: 128 })
  const userHeader = read.token('trustedUserHeader')?.toLowerCase()
  const { key: choice = 'ip' } = read.values
  if (typeof choice !== 'function' && !['ip', 'user', 'path'].includes(choice)) {
    throw read.invalid('key', `must be 'ip', 'user', 'path' or a function, not ${show(choice)}`)
  }
  if (userHeader !== undefined && choice !== 'user') throw read.conflict('trustedUserHeader', 'key', `set key: 'user'`)

  const byAddress = (request: FastifyRequest): string => addressKey(clientAddress(request), ipv6Prefix)
  const byPath = (request: FastifyRequest): string => `${byAddress(request)}:${request.routeOptions.url ?? ''}`

  function byUser(request: FastifyRequest): string {
    const id = getUserId(request) ?? (userHeader === undefined ? undefined : request.headers[userHeader])
    return id === undefined || id === '' ? byAddress(request) : `user:${String(id)}`
  }

  function byFunction(keyOf: RateLimitKeyFunction): Keys['of'] {
    return (request) =>
      andThen(keyOf(request), (value) => {
        if (value === undefined || value === null || value === '') return FALLBACK + byAddress(request)
        const key = toKey(value)
        if (key === undefined) throw invalidResult(owner, 'key', 'a string or a number', value)
        return key
      })
  }

  function meantBy(value: unknown): string[] {
    const key = toKey(value)
    if (key === undefined) throw invalidArgument('reset', `a key must be a string or a number, not ${show(value)}`)
    const [, host = key, pattern = ''] = (choice === 'path' && /^(.*?)(:(?:[/*].*)?)$/s.exec(key)) || []
    const normal = parseAddress(host) === undefined ? key : addressKey(host, ipv6Prefix) + pattern
    return typeof choice === 'function' ? [key, FALLBACK + normal] : [normal]
  }

  return {
    needsUser: choice === 'user' && userHeader === undefined,
    of: typeof choice === 'function' ? byFunction(choice) : { ip: byAddress, user: byUser, path: byPath }[choice],
    meantBy,
  }
}

/** A list is refused: by repeating a query parameter, a client could give one key any number of spellings. */
function toKey(value: unknown): string | undefined {
  if (typeof value !== 'string' && typeof value !== 'bigint' && !Number.isFinite(value)) return undefined
  const key = String(value)
  return key.startsWith(FALLBACK) ? FALLBACK + key : key
}
