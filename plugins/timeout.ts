import { abortWithError, discardRepresentation, hasAnswered } from '../lib/request/answer.js'
import { exposeHeader } from '../lib/fastify/headers.js'
import {
  defineMiddleware,
  markFactories,
  SPEC,
  type Middleware,
  type StepPosition,
  type StepRun,
} from '../lib/contract/middleware.js'
import { definePlugin, type GinxPlugin } from '../lib/chain/plugin.js'
import { abortSignal } from '../lib/request/signal.js'
import { stateOf, type ActiveState } from '../lib/contract/state.js'
import { MAX_TIMER_DELAY } from '../lib/common/clock.js'
import type { Duration } from '../lib/common/duration.js'
import { OptionReader } from '../lib/common/options.js'
import { dropHeader } from '../lib/fastify/drop-header.js'
import { takeOver } from '../lib/fastify/take-over.js'

export interface TimeoutOptions {
  /** The time allowed until the response begins. Zero or less times out at once. Default `'30s'`. */
  after?: Duration
  /** Default: 408 for GET, HEAD and OPTIONS; 503 for other methods, because browsers repeat a request after a 408. */
  status?: number
}

type Deadline = StepRun<NodeJS.Timeout>

const REPEATABLE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS'])

/** At the last moment, because cookie plugins keep what the handler set aside until their `onSend` hook. */
const DROP_COOKIES = defineMiddleware({
  name: 'timeout',
  onHeaders: (_request, reply) => dropHeader(reply, 'set-cookie'),
})[SPEC]

/** Answers `request timeout` if no response has begun by the deadline, and aborts `getSignal(request)`. */
export function timeout(options?: TimeoutOptions): Middleware {
  const read = new OptionReader('timeout', options, ['after', 'status'])
  const after = read.duration('after', '30s', { min: -Infinity, max: MAX_TIMER_DELAY })
  const status = read.integer('status', undefined, { min: 400, max: 599 })

  // Node keeps one list of timers for each delay, and rebuilding it whenever it empties costs more than the timers do.
  let listKeeper: NodeJS.Timeout | undefined
  function dropListKeeper(): void {
    clearTimeout(listKeeper)
    listKeeper = undefined
  }

  return defineMiddleware<NodeJS.Timeout>({
    name: 'timeout',
    onRequest(request, _reply, step) {
      const state = stateOf(request) as ActiveState
      const current = state.deadline as Deadline | undefined
      if (current !== undefined && !outranks(step.position, current.position)) return
      clearTimeout(current?.data)
      state.deadline = step
      if (after <= 0) return
      listKeeper ??= setTimeout(dropListKeeper, after).unref()
      step.data = setTimeout(expire, after, state, status)
    },
    // Even a timeout of zero waits for the steps to end, since a later one may outrank it.
    afterSteps:
      after > 0
        ? undefined
        : (request, _reply, step) => {
            const state = stateOf(request) as ActiveState
            if (state.deadline === step) expire(state, status)
          },
    onEnd: (_request, _reply, step) => clearTimeout(step.data),
    close: dropListKeeper,
  })
}

function outranks(challenger: StepPosition, current: StepPosition): boolean {
  if (challenger.chain !== current.chain) return challenger.depth > current.depth
  return challenger.conditional && !current.conditional
}

function expire(state: ActiveState, configuredStatus: number | undefined): void {
  // An error that an `onError` or `recover` phase is still thinking about has no answer yet.
  const isUndecided = state.capture !== undefined
  if ((hasAnswered(state.reply) && !isUndecided) || state.reply.raw.headersSent) return
  const status = configuredStatus ?? (REPEATABLE_METHODS.has(state.request.method) ? 408 : 503)
  state.timedOut = true
  discardRepresentation(state.reply)
  state.steps?.push({ spec: DROP_COOKIES, position: state.deadline!.position, data: undefined })

  // Fastify's error path must still be able to send, and takes this reply as the held answer.
  const reply = isUndecided ? state.reply : (state.reply = takeOver(state.reply, status))
  reply.header('x-timeout', 'true')
  exposeHeader(reply, 'X-Timeout')
  abortWithError(reply, status, 'request timeout')
  abortSignal(state)
}

markFactories(timeout)

/** `timeout` as a plugin of its own. */
export const timeoutPlugin: GinxPlugin<TimeoutOptions> = definePlugin('timeout', timeout)
