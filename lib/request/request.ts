import { invalidArgument, show } from '../common/options.js'
import { Rejection } from '../http/rejection.js'
import type { ParsedToken } from '../jwt/token.js'
import { isFastifyLoggerOn } from './log.js'
import { trackSend } from '../fastify/send.js'
import { peekState, stateOf, type ActiveState } from '../contract/state.js'

/** A Fastify request, whatever its route generics, type provider and HTTP version. */
export interface AnyRequest {
  readonly raw: object
  readonly params: unknown
}

/** A Fastify reply, whatever its route generics, type provider and HTTP version. */
export interface AnyReply {
  readonly raw: object
  readonly request: AnyRequest
}

/** Who made the request, for `setUser`. */
export interface User {
  id: string
  /** Default: none. */
  roles?: readonly string[]
  token?: ParsedToken
}

const NO_ROLES: readonly string[] = Object.freeze([])

/** The id that `requestId` or `setRequestId` gave the request. */
export function getRequestId(request: AnyRequest): string | undefined {
  return peekState(request)?.requestId
}

/** Gives the request an id: `request.id`, `getRequestId`, `request.log` and the response header all follow. */
export function setRequestId(request: AnyRequest, id: string): void {
  if (typeof id !== 'string' || !/^[\x20-\x7e]+$/.test(id)) {
    throw invalidArgument('setRequestId', `an id must be printable ASCII text, not ${show(id)}`)
  }
  assignRequestId(request, id)
}

/** `setRequestId` for an id that is already checked. */
export function assignRequestId(anyRequest: AnyRequest, id: string): void {
  const state = stateOf(anyRequest)
  const { request, reply } = state
  state.requestId = request.id = id
  state.requestIdHeaders?.forEach((header) => reply?.header(header, id))
  if (!isFastifyLoggerOn(request)) return
  request.log = (state.unboundLog ??= request.log).child({ request_id: id })
  if (reply !== undefined) reply.log = request.log
}

/** Records the user, for authentication of your own. Guards, limits, the cache and the logger then see it. */
export function setUser(request: AnyRequest, user: User): void {
  const { id, roles = NO_ROLES, token } = user ?? {}
  if (typeof id !== 'string' || id === '') {
    throw invalidArgument('setUser', `"id" must be a non-empty string, not ${show(id)}`)
  }
  if (!Array.isArray(roles) || !roles.every((role) => typeof role === 'string')) {
    throw invalidArgument('setUser', '"roles" must be a list of strings')
  }
  const state = stateOf(request)
  state.userId = id
  state.roles = Object.isFrozen(roles) ? roles : Object.freeze([...roles])
  state.token = token
}

/** The authenticated user's id. */
export function getUserId(request: AnyRequest): string | undefined {
  return peekState(request)?.userId
}

/**
 * The authenticated user's id. Without one it throws, and the request gets 401 `user not authenticated`.
 * `reply` is needed only for that body's format on a route that no chain or guard covers.
 */
export function requireUserId(request: AnyRequest, reply?: AnyReply): string {
  const state = stateOf(request)
  if (state.userId !== undefined) return state.userId
  state.reply ??= reply as ActiveState['reply'] | undefined
  if (state.reply !== undefined) trackSend(state as ActiveState)
  throw new Rejection(401, 'user not authenticated')
}

/** The roles that came with the user's token; empty without a user. */
export function getUserRoles(request: AnyRequest): readonly string[] {
  return peekState(request)?.roles ?? NO_ROLES
}

/** The verified token that authenticated the request. */
export function getToken(request: AnyRequest): ParsedToken | undefined {
  return peekState(request)?.token
}

/** Whether the request passed its deadline and got the timeout reply. */
export function isTimeout(request: AnyRequest): boolean {
  return peekState(request)?.timedOut ?? false
}
