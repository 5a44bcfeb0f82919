import type { FastifyReply, FastifyRequest } from 'fastify'
import { isHttpToken } from '../../lib/common/options.js'
import { splitList } from '../../lib/http/header-list.js'
import { abortWithError, logEvent } from '../../lib/request/index.js'
import type { CorsPolicy } from './policy.js'

/** A browser names these in a preflight only for an unusual value, and needs no permission for the usual ones. */
const SAFELISTED_HEADERS = ['accept', 'accept-language', 'content-language']
const LONGEST_LOGGED_TEXT = 200

export function isPreflight({ method, headers }: FastifyRequest): boolean {
  return method === 'OPTIONS' && headers.origin !== undefined && headers['access-control-request-method'] !== undefined
}

/** Returns the function that answers a preflight, given the verdict on its origin. */
export function createPreflightAnswer(
  policy: CorsPolicy,
  allowOrigin: (request: FastifyRequest, reply: FastifyReply) => void,
): (request: FastifyRequest, reply: FastifyReply, isAllowedOrigin: boolean) => void {
  const { methods, allowHeaders, privateNetwork } = policy
  const knownHeaders =
    allowHeaders && new Set([...SAFELISTED_HEADERS, ...allowHeaders.map((name) => name.toLowerCase())])
  const methodList = methods.join(', ')
  const headerList = allowHeaders?.join(', ')

  function findObjection({ headers }: FastifyRequest, requested: string[]): string | undefined {
    const method = headers['access-control-request-method']!
    if (!methods.includes(method.toUpperCase())) return `method ${method} is not allowed`
    const header = requested.find((name) => !isHttpToken(name) || knownHeaders?.has(name.toLowerCase()) === false)
    if (header !== undefined) return `header ${header} is not allowed`
    if (!privateNetwork && asksForPrivateNetwork(headers)) return 'private network access is not allowed'
    return undefined
  }

  return function answerPreflight(request, reply, isAllowedOrigin) {
    const { headers } = request
    const requested = splitList(headers['access-control-request-headers'])
    reply.header('vary', 'Origin, Access-Control-Request-Method, Access-Control-Request-Headers')
    const objection = isAllowedOrigin ? findObjection(request, requested) : 'origin is not allowed'
    if (objection !== undefined) {
      const [reason, origin] = [objection, headers.origin!].map((text) => text.slice(0, LONGEST_LOGGED_TEXT))
      logEvent(request, 'warn', 'CORS preflight refused', { reason, origin })
      abortWithError(reply, 403, 'permission denied')
      return
    }
    allowOrigin(request, reply)
    reply.header('access-control-allow-methods', methodList).header('access-control-max-age', policy.maxAgeSeconds)
    const allowedHeaders = headerList ?? requested.join(', ')
    if (allowedHeaders !== '') reply.header('access-control-allow-headers', allowedHeaders)
    if (asksForPrivateNetwork(headers)) reply.header('access-control-allow-private-network', 'true')
    reply.code(204).send()
  }
}

function asksForPrivateNetwork(headers: FastifyRequest['headers']): boolean {
  return headers['access-control-request-private-network'] === 'true'
}
