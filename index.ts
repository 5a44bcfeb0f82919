export type { Clock } from './lib/common/clock.js'
export type { Duration } from './lib/common/duration.js'
export { GinxError, type GinxErrorCode } from './lib/common/errors.js'
export type { MaybePromise } from './lib/common/maybe-promise.js'

export { abortWithError } from './lib/request/answer.js'
export { Chain, type ChainErrorHandler, type Step } from './lib/chain/chain.js'
export type { Condition } from './lib/contract/condition.js'
export { errorFormat, problemDetails, type ErrorFormatter } from './lib/request/error-format.js'
export { exposeHeader } from './lib/fastify/headers.js'
export { defineGuard, type Guard, type RouteHook } from './lib/chain/hook.js'
export {
  defineMiddleware,
  type Middleware,
  type MiddlewareSpec,
  type StepPosition,
  type StepRun,
  type Trait,
} from './lib/contract/middleware.js'
export type { ChainRouteOptions, GinxPlugin } from './lib/chain/plugin.js'
export {
  getRequestId,
  getToken,
  getUserId,
  getUserRoles,
  isTimeout,
  requireUserId,
  setRequestId,
  setUser,
  type AnyReply,
  type AnyRequest,
  type User,
} from './lib/request/request.js'
export { getSignal } from './lib/request/signal.js'
export type { Hook } from './lib/chain/step.js'

export * from './conditions/http.js'
export * from './conditions/logic.js'
export * from './conditions/path.js'
export * from './conditions/permission.js'
export * from './conditions/state.js'

export * from './plugins/auth/index.js'
export * from './plugins/cache/index.js'
export * from './plugins/cors/index.js'
export * from './plugins/logger/index.js'
export * from './plugins/rate-limit/index.js'
export * from './plugins/rbac/index.js'
export * from './plugins/recovery.js'
export * from './plugins/request-id.js'
export * from './plugins/timeout.js'

export * from './lib/cache/index.js'
export * from './lib/explain/index.js'
export * from './lib/jwt/index.js'
export * from './lib/log/index.js'
export * from './lib/rate-limit/index.js'
export * from './lib/rbac/index.js'
