import type { FastifyRequest } from 'fastify'
import { isHttpToken } from '../../lib/common/options.js'
import { mergeLists, splitList } from '../../lib/http/header-list.js'
import type { Grant } from './headers.js'
import type { CorsPolicy } from './policy.js'

/** Always allowed. A browser names these in a preflight only for an unusual value, and then wants them listed. */
const SAFELISTED_HEADERS = ['accept', 'accept-language', 'content-language']

export const PREFLIGHT_VARY = 'Origin, Access-Control-Request-Method, Access-Control-Request-Headers'

/** Why a preflight is refused: the decision's `reason`, and a sentence for the log. */
export class Objection {
  readonly reason: string
  readonly text: string

  constructor(reason: 'origin' | 'method' | 'header' | 'private_network', subject: string = reason) {
    this.reason = reason
    this.text = `${subject} is not allowed`
  }
}

export function isPreflight({ method, headers }: FastifyRequest): boolean {
  return method === 'OPTIONS' && headers.origin !== undefined && headers['access-control-request-method'] !== undefined
}

/** Returns the function that judges what a preflight asks for, beside its origin. */
export function createPreflightJudge(policy: CorsPolicy): (request: FastifyRequest) => Grant | Objection {
  const { methods, allowHeaders, privateNetwork } = policy
  const knownHeaders =
    allowHeaders && new Set([...SAFELISTED_HEADERS, ...allowHeaders.map((name) => name.toLowerCase())])
  const methodList = methods.join(', ')
  const headerList = allowHeaders?.join(', ')

  return function judgePreflight({ headers }) {
    const method = headers['access-control-request-method']!
    if (!methods.includes(method.toUpperCase())) return new Objection('method', `method ${method}`)
    const requested = splitList(headers['access-control-request-headers'])
    const header = requested.find((name) => !isHttpToken(name) || knownHeaders?.has(name.toLowerCase()) === false)
    if (header !== undefined) return new Objection('header', `header ${header}`)
    const isPrivate = headers['access-control-request-private-network'] === 'true'
    if (isPrivate && !privateNetwork) return new Objection('private_network', 'private network access')

    const grant: Grant = { 'access-control-allow-methods': methodList, 'access-control-max-age': policy.maxAgeSeconds }
    const allowedHeaders = mergeLists(headerList, requested.join(', '))
    if (allowedHeaders !== '') grant['access-control-allow-headers'] = allowedHeaders
    if (isPrivate) grant['access-control-allow-private-network'] = 'true'
    return grant
  }
}
