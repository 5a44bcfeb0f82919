import { defineCondition, markFactories, type Condition } from '../lib/contract/index.js'
import { getRequestId, getUserId, isTimeout } from '../lib/request/index.js'

/** Holds once `requestId` or `setRequestId` has given the request an id. */
export function hasRequestId(): Condition {
  return defineCondition({ description: 'hasRequestId()' }, (request) => getRequestId(request) !== undefined)
}

/** Holds once the request has timed out. Of use where a condition is read at the end: `skip`, `refund`. */
export function onTimeout(): Condition {
  return defineCondition({ description: 'onTimeout()' }, (request) => isTimeout(request))
}

/** Holds once `auth` or `setUser` has set a user. */
export function isAuthenticated(): Condition {
  return defineCondition({ description: 'isAuthenticated()' }, (request) => getUserId(request) !== undefined)
}

markFactories(hasRequestId, onTimeout, isAuthenticated)
