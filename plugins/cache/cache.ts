import type { FastifyRequest } from 'fastify'
import { Flights } from '../../lib/cache/flights.js'
import type { CacheSelector, CacheUsage } from '../../lib/cache/store.js'
import { definePlugin, type GinxPlugin } from '../../lib/chain/index.js'
import {
  defineMiddleware,
  markFactories,
  SPEC,
  stateOf,
  type ActiveState,
  type Middleware,
  type MiddlewareSpec,
  type StepRun,
} from '../../lib/contract/index.js'
import { createFailureLog } from '../../lib/request/index.js'
import { extendStep } from '../../lib/run/index.js'
import { logReason, type CacheCounts, type Context } from './context.js'
import { Entries } from './entries.js'
import { readSelectors, Write, type CacheInvalidation } from './invalidation.js'
import { Lookup } from './lookup.js'
import { readSettings, type CacheOptions, type Settings } from './options.js'
import { Refreshes } from './refreshes.js'
import { undoSecondPass } from './replay.js'

type Visit = Lookup | Write

/** A cache's counts, and its store's size if the store knows that. */
export type CacheStats = Readonly<CacheCounts & Partial<CacheUsage>>

/** The `cache` middleware. `invalidate` and `clear` reject if the store fails. */
export interface CacheMiddleware extends Middleware {
  /** Removes entries, and keeps responses that are under way from being stored. */
  invalidate(what: CacheInvalidation): Promise<void>
  /** Invalidates every entry of this cache's group. */
  clear(): Promise<void>
  stats(): CacheStats
}

/** A shared HTTP cache (RFC 9111) that answers in the handler's place, behind every guard of the route. */
export function cache(options?: CacheOptions): CacheMiddleware {
  const context = createContext(readSettings(options))
  const { settings, entries, flights, refreshes, counts } = context

  async function invalidateAll(selectors: CacheSelector[]): Promise<void> {
    // A flight's tags are not known until it lands.
    flights.closeAll()
    await Promise.all(selectors.map(async (selector) => entries.invalidate(selector)))
  }
  const clear = (): Promise<void> => invalidateAll([{ kind: 'all' }])

  const phases: MiddlewareSpec<Visit> = {
    name: 'cache',
    traits: ['readsError'],
    onRequest(request, reply, step) {
      reply.header('x-cache', 'BYPASS')
      if (request.method === 'GET' || request.method === 'HEAD') {
        step.data = new Lookup(context, request, reply)
        return
      }
      counts.bypasses++
      logReason(request, 'cache bypassed', `method ${request.method}`)
      if (!Write.isWrite(request)) return
      step.data = new Write(entries, request)
      followToEnd(request, step)
    },
    onHandler(request, _reply, step) {
      const { data } = step
      if (data instanceof Write) data.hasReachedHandler = true
      if (!(data instanceof Lookup)) return undefined
      if (!isLastCache(request, data)) return data.bypass('a later cache applies')
      const pending = data.start()
      if (pending !== undefined || data.miss !== undefined) followToEnd(request, step)
      return pending
    },
    onSend(request, reply, payload, { data }) {
      if (!(data instanceof Lookup)) return data?.invalidate(request, reply)
      if (!data.isDecided) return data.bypass(reply.statusCode >= 400 ? 'answered before the handler' : UNPROVED_ORDER)
      const { replayed } = data
      data.replayed = undefined
      return replayed === undefined ? data.miss?.onSend(payload) : undoSecondPass(reply, replayed, payload)
    },
    onError: (error, _request, _reply, { data }) => (data instanceof Lookup ? data.miss?.onError(error) : undefined),
    async close() {
      await refreshes.settle()
      if (settings.ownsStore) await clear()
    },
  }
  const middleware = defineMiddleware(phases)
  const following = defineMiddleware<Visit>({
    ...phases,
    onHeaders: (request, reply, { data }) =>
      data instanceof Lookup ? data.miss?.onHeaders() : void data?.invalidate(request, reply),
    onEnd: (request, _reply, { data }) => (data instanceof Lookup ? data.miss?.onEnd() : data?.onEnd(request)),
  })

  /** Gives one request the last two phases. They need listeners on the response, which a hit can do without. */
  function followToEnd(request: FastifyRequest, step: StepRun<Visit>): void {
    extendStep(stateOf(request) as ActiveState, step, following[SPEC])
  }

  return {
    ...middleware,
    invalidate: async (what) => invalidateAll(readSelectors(what)),
    clear,
    stats: () => ({ ...counts, ...settings.store.usage?.() }),
  }
}

const UNPROVED_ORDER = 'a hook answered, or the route has hooks of its own and was declared before the cache loaded'

function createContext(settings: Settings): Context {
  const counts = { hits: 0, misses: 0, stale: 0, bypasses: 0, coalesced: 0, revalidated: 0, stored: 0, errors: 0 }
  const logFailure = createFailureLog('cache failed', settings.clock)
  const entries = new Entries(settings, (request, error) => {
    counts.errors++
    logFailure(request, error)
    return undefined
  })
  return { settings, entries, flights: new Flights(settings.clock), refreshes: new Refreshes(entries.report), counts }
}

/** One cache serves a request: the one nearest to the route, whose options know the route best. */
function isLastCache(request: FastifyRequest, lookup: Lookup): boolean {
  const { steps = [] } = stateOf(request)
  return steps.findLast(holdsLookup)?.data === lookup
}

function holdsLookup({ data }: { data: unknown }): boolean {
  return data instanceof Lookup
}

markFactories(cache)

/** `cache` as a plugin of its own. */
export const cachePlugin: GinxPlugin<CacheOptions> = definePlugin('cache', cache)
