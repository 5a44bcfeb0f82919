import { randomUUID } from 'node:crypto'
import type { FastifyRequest } from 'fastify'
import type { Clock } from '../../lib/common/clock.js'
import { andThen, type MaybePromise } from '../../lib/common/maybe-promise.js'
import type { OptionReader } from '../../lib/common/options.js'
import { checkCondition, type Condition } from '../../lib/contract/index.js'
import { createMemoryRateLimitStore, type MemoryRateLimitStore } from '../../lib/rate-limit/memory-store.js'
import type { RateLimitStore } from '../../lib/rate-limit/store.js'
import { headerWriters, type HeaderWriter } from './headers.js'
import { readKeys, type Keys } from './key.js'
import { invalidResult, type LimiterOptions, type RateLimitCallback } from './options.js'

/** What tells the four limiters apart, in messages, stores and headers. */
export interface LimiterKind {
  readonly factory: string
  /** Starts the scope in a store. */
  readonly id: string
  /** The IETF policy's name, for a limiter without one. */
  readonly policy: string
  readonly headerSuffix: string
}

/** `LimiterOptions`, checked and with their defaults. */
export interface Settings {
  readonly scope: string
  readonly keys: Keys
  readonly skip: Condition | undefined
  readonly refund: Condition | undefined
  readonly costOf: (request: FastifyRequest) => MaybePromise<number>
  readonly store: RateLimitStore
  /** Counts while `store` fails. */
  readonly localStore: RateLimitStore | undefined
  /** Whichever of the two the limiter made itself. */
  readonly ownStore: MemoryRateLimitStore | undefined
  readonly onStoreError: NonNullable<LimiterOptions['onStoreError']>
  readonly onLimited: RateLimitCallback | undefined
  readonly onAllowed: RateLimitCallback | undefined
  readonly headerWriters: readonly HeaderWriter[]
  readonly retryAfter: boolean
  readonly clock: Clock
}

export function readSettings(kind: LimiterKind, read: OptionReader<LimiterOptions>): Settings {
  const givenStore = read.service('store', ['take', 'refund', 'reset'])
  const name = read.string('name')
  if (name === undefined && givenStore?.shared) {
    throw read.missing('name', 'it is how every process finds the same budgets in a shared store')
  }
  if (name !== undefined && !/^[\x20-\x7e]{1,100}$/.test(name)) {
    throw read.invalid('name', 'must be at most 100 printable ASCII characters')
  }

  const onStoreError = read.oneOf('onStoreError', ['deny', 'allow', 'local'], 'deny')
  const ownStore = givenStore === undefined || onStoreError === 'local' ? createMemoryRateLimitStore() : undefined
  const style = read.oneOf('headers', [true, false, 'ietf', 'both'], true)
  const condition = (option: 'skip' | 'refund'): Condition | undefined => {
    const value = read.callback(option)
    return value && checkCondition(`${kind.factory}: "${option}"`, value)
  }

  return {
    scope: `${kind.id}:${name ?? randomUUID()}`,
    keys: readKeys(kind.factory, read),
    skip: condition('skip'),
    refund: condition('refund'),
    costOf: readCost(kind.factory, read),
    store: givenStore ?? ownStore!,
    localStore: givenStore && ownStore,
    ownStore,
    onStoreError,
    onLimited: read.callback('onLimited'),
    onAllowed: read.callback('onAllowed'),
    headerWriters: headerWriters(style, kind.headerSuffix, name ?? kind.policy),
    retryAfter: read.boolean('retryAfter', true),
    clock: read.clock(),
  }
}

function readCost(owner: string, read: OptionReader<LimiterOptions>): Settings['costOf'] {
  const { cost } = read.values
  if (typeof cost !== 'function') {
    const fixed = read.number('cost', 1, { min: 0 })
    return () => fixed
  }
  function check(value: number): number {
    if (!Number.isFinite(value) || value < 0) throw invalidResult(owner, 'cost', 'a number from 0 up', value)
    return value
  }
  return (request) => andThen(cost(request), check)
}

/** Refuses a fixed cost that no request could ever pay. */
export function checkAffordable<T extends LimiterOptions>(
  read: OptionReader<T>,
  name: keyof T & string,
  quota: number,
): void {
  const { cost } = read.values
  if (typeof cost === 'number' && quota > 0 && cost > quota) {
    throw read.conflict('cost', name, `a cost of ${cost} never fits in a budget of ${quota}`)
  }
}
