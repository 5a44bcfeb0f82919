export { isBackground, replayInBackground } from './background.js'
export { bodySize, watchBody } from './body-size.js'
export { cutShort, isClosed, watchEnd } from './end.js'
export { forceHeader, pinHeader, sentStatus, watchHeaders } from './headers.js'
export {
  beforeDefaultErrorHandler,
  canPassSendHooks,
  hasMetError,
  heldAnswer,
  holdAnswer,
  isAwaitingAnswer,
  stopHolding,
  writeDirectly,
} from './held-answer.js'
export { watchHijack } from './hijack.js'
export { addErrorHandler, parentScope, removeHandler, wasThrown } from './internals.js'
export { discardRepresentation, dropHeader } from './leftovers.js'
export { mayBeNestRoute } from './nest.js'
export { addOwnHook, markHook, markOf, recordRoutes, type Mark } from './own-hooks.js'
export { isPreflightRoute, routePreflights } from './preflight.js'
export { muteReply, unwrapResponse } from './response.js'
export { hasLoaded, listRoutes, type ListedRoute } from './route-list.js'
export { constraintsOf, routeOf, type Route } from './route.js'
export { routedPath, shapeOf, spell, variantOf } from './routed-path.js'
export { routerRules } from './router.js'
export { watchHandler, type HandlerWatch } from './running-handler.js'
export { seal, unseal } from './seal.js'
export { canRefuse, enterNotFound, filterSend, gateSend, isSending, sendCount, sendRefusal } from './send.js'
export { hasBodyFailed } from './stream-errors.js'
export { takeOver } from './take-over.js'
export type { Answers } from './wire.js'
