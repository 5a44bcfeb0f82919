import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Flight } from '../../lib/cache/flights.js'
import { pathLabel, urlTag } from '../../lib/cache/labels.js'
import type { StoredResponse } from '../../lib/cache/record.js'
import { isNotModified } from '../../lib/cache/validators.js'
import { isThenable, type MaybePromise } from '../../lib/common/maybe-promise.js'
import { stateOf } from '../../lib/contract/index.js'
import { isBackground } from '../../lib/fastify/index.js'
import { hasAnswered } from '../../lib/request/index.js'
import { isPayloadWatched } from '../../lib/run/index.js'
import { logReason, type Context } from './context.js'
import type { Found } from './entries.js'
import { credentialIn, hasForeignUser, identityOf, keyOf, originPart, whyUncacheable } from './key.js'
import { Miss } from './miss.js'
import { makeNotModified, prepareReplay, setAge } from './replay.js'

/** Once for the URL, and once more for the variant that the first response revealed. */
const MAX_WAITS = 2

/** One GET or HEAD: answers it from the store, or lets it wait for another, or leaves it to the handler. */
export class Lookup {
  /** Set once the request is a bypass, a hit or a miss. */
  isDecided = false
  /** The stored response whose body is on its way through the `onSend` hooks. */
  replayed: StoredResponse | undefined = undefined
  miss: Miss | undefined = undefined
  readonly #context: Context
  readonly #request: FastifyRequest
  readonly #reply: FastifyReply
  readonly #position: number
  /** Read on arrival, because a route's schema may remove the headers that they come from. */
  readonly #host: string
  readonly #protocol: string
  #identity = ''
  #waitsLeft = MAX_WAITS

  constructor(context: Context, request: FastifyRequest, reply: FastifyReply) {
    this.#context = context
    this.#request = request
    this.#reply = reply
    this.#position = context.entries.log.position
    this.#host = request.host
    this.#protocol = request.protocol
  }

  /** Runs in the handler's place. */
  start(): MaybePromise<void> {
    const request = this.#request
    const { settings } = this.#context
    this.#identity = identityOf(request)
    const reason = whyUncacheable(request.headers) ?? this.#whyPrivate()
    if (reason !== undefined) return this.bypass(reason)
    const key = keyOf(request, originPart(this.#protocol, this.#host), this.#identity, settings)
    return isThenable(key) ? key.then((key) => this.#find(key)) : this.#find(key)
  }

  bypass(reason: string): void {
    this.isDecided = true
    if (!isBackground(this.#request)) this.#context.counts.bypasses++
    logReason(this.#request, 'cache bypassed', reason)
  }

  #whyPrivate(): string | undefined {
    const { settings } = this.#context
    if (this.#identity !== '') return settings.perUser ? undefined : 'authenticated'
    const credential = credentialIn(this.#request, settings)
    if (credential !== undefined) return `${credential} header`
    return hasForeignUser(this.#request) ? 'request.user' : undefined
  }

  #find(key: string | undefined): MaybePromise<void> {
    if (key === undefined) return this.bypass('no key')
    const { entries, flights } = this.#context
    const found = entries.find(this.#request, key)
    if (!isThenable(found)) return this.#decide(key, found)

    const flight = flights.get(key)
    return found.then((found) => {
      // The answer may predate the write of a flight that has landed meanwhile.
      const isOutdated = flight?.hasLanded === true && found !== undefined && found.response === undefined
      return isOutdated && this.#waitsLeft-- > 0 ? this.#find(key) : this.#decide(key, found)
    })
  }

  #decide(key: string, found: Found | undefined): MaybePromise<void> {
    const request = this.#request
    if (hasAnswered(this.#reply) || stateOf(request).ended) return
    if (found === undefined) return this.#countMiss()

    const { settings, counts } = this.#context
    const { response } = found
    if (response !== undefined) {
      const now = settings.clock.now()
      if (now < response.freshUntil) {
        if (!isBackground(request)) counts.hits++
        return this.#replay(response, 'HIT', now)
      }
      if (now < response.whileRevalidatingUntil && !isBackground(request)) {
        counts.stale++
        this.#context.refreshes.start(found.key, request)
        return this.#replay(response, 'STALE', now)
      }
    }
    return this.#waitOrRun(key, found)
  }

  #replay(response: StoredResponse, outcome: 'HIT' | 'STALE', now: number): void {
    const reply = this.#reply
    this.isDecided = true
    const payload = prepareReplay(reply, response, isPayloadWatched(this.#request))
    reply.header('x-cache', outcome)
    setAge(reply, response, now)
    if (isNotModified(this.#request.headers, response.status, response, now)) {
      makeNotModified(reply)
      reply.send()
    } else {
      this.replayed = response
      reply.send(payload)
    }
  }

  #waitOrRun(key: string, found: Found): MaybePromise<void> {
    const request = this.#request
    const { settings, entries, flights } = this.#context
    const current = flights.get(found.key)
    const isJoinable = current !== undefined && !entries.wasInvalidatedSince(current.position, current.labels)
    if (isJoinable && this.#waitsLeft > 0) return this.#wait(key, current)

    const labels = { path: pathLabel(request.url), tags: [urlTag(this.#host, request.url)] }
    const position = this.#position
    const flight = isJoinable || settings.maxWait === 0 ? undefined : flights.start(found.key, labels, position)
    this.#countMiss()
    const errand = { request, reply: this.#reply, key, identity: this.#identity, found, labels, position, flight }
    this.miss = new Miss(this.#context, errand)
  }

  async #wait(key: string, flight: Flight): Promise<void> {
    this.#context.counts.coalesced++
    const isWorthWaitingAgain = await flight.wait(this.#context.settings.maxWait)
    this.#waitsLeft = isWorthWaitingAgain ? this.#waitsLeft - 1 : 0
    return this.#find(key)
  }

  #countMiss(): void {
    this.isDecided = true
    if (!isBackground(this.#request)) this.#context.counts.misses++
    this.#reply.header('x-cache', 'MISS')
  }
}
