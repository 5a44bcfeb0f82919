import type { AsyncResource } from 'node:async_hooks'
import type { FastifyBaseLogger, FastifyReply, FastifyRequest } from 'fastify'
import type { RoutedPath } from '../fastify/routed-path.js'
import type { ParsedToken } from '../jwt/token.js'
import type { ErrorFormatter } from '../request/error-format.js'
import type { ExposedHeaders } from './exposed-headers.js'
import type { MiddlewareSpec, StepRun } from './middleware.js'

/** A step that ran and has later phases. */
export interface ActiveStep extends StepRun {
  readonly spec: MiddlewareSpec
  failedToSend?: boolean
}

/** A reply made while Fastify forbids sending, kept until it can go out. */
export interface HeldAnswer {
  readonly status: number
  readonly headers: ReturnType<FastifyReply['getHeaders']>
  readonly payload: unknown
  isSent: boolean
}

export interface Failure {
  readonly error: unknown
  answer: HeldAnswer | undefined
}

/** Everything the steps know about one request. This is where plugins meet. */
export class RequestState {
  readonly request: FastifyRequest
  /** Unknown until a step runs. */
  reply: FastifyReply | undefined = undefined

  requestId: string | undefined = undefined
  /** The response headers that carry the id. */
  requestIdHeaders: readonly string[] | undefined = undefined
  userId: string | undefined = undefined
  roles: readonly string[] | undefined = undefined
  token: ParsedToken | undefined = undefined
  path: RoutedPath | undefined = undefined

  /** Where this request's lines go, if a step chose. */
  log: FastifyBaseLogger | undefined = undefined
  /** `request.log` as it was before it was bound to the request id. */
  unboundLog: FastifyBaseLogger | undefined = undefined

  format: ErrorFormatter | undefined = undefined
  formatDepth = 0
  nestedFormat: ErrorFormatter | undefined = undefined

  steps: ActiveStep[] | undefined = undefined
  context: AsyncResource | undefined = undefined
  hasPassedSteps = false
  awaitsHandler = false
  /** The handler's promise, where an `onHandler` phase came before it. */
  handling: Promise<unknown> | undefined = undefined

  /** The `reply.send` that tracking replaced, and how often it has been called. */
  send: FastifyReply['send'] | undefined = undefined
  sends = 0
  /** The value of `sends` when the request reached the not-found handler, as it may after sending an error. */
  sendsBeforeNotFound: number | undefined = undefined
  /** The value of `sends` when the `onSend` phases last ran. */
  sendsSeen = 0
  seal: 'typed' | 'untyped' | undefined = undefined
  /** Takes the next payload instead of Fastify. */
  capture: ((payload: unknown) => void) | undefined = undefined
  failure: Failure | undefined = undefined

  writeHead: ((...parts: unknown[]) => unknown) | undefined = undefined
  exposed: ExposedHeaders | undefined = undefined
  write: ((...parts: unknown[]) => unknown) | undefined = undefined
  end: ((...parts: unknown[]) => unknown) | undefined = undefined
  streamedBytes: number | undefined = undefined

  watchesEnd = false
  ended = false
  aborted = false
  timedOut = false
  /** The timeout step in force. */
  deadline: StepRun | undefined = undefined
  controller: AbortController | undefined = undefined

  constructor(request: FastifyRequest) {
    this.request = request
  }
}

/** The state of a request that has reached a step. */
export type ActiveState = RequestState & { reply: FastifyReply }

const STATE = Symbol('ginx.state')

interface Carrier {
  [STATE]?: RequestState
}

/** The state, if anything has made one. `carrier` is a request, or a raw response that `linkResponse` has seen. */
export function peekState(carrier: object): RequestState | undefined {
  return (carrier as Carrier)[STATE]
}

export function stateOf(request: object): RequestState {
  return ((request as Carrier)[STATE] ??= new RequestState(request as FastifyRequest))
}

export function activate(request: FastifyRequest, reply: FastifyReply): ActiveState {
  const state = stateOf(request)
  state.reply ??= reply
  return state as ActiveState
}

/** Lets listeners on the raw response find the state without a closure per request. */
export function linkResponse(state: ActiveState): FastifyReply['raw'] {
  const { raw } = state.reply
  ;(raw as Carrier)[STATE] = state
  return raw
}
