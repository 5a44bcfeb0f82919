import type { FastifyReply } from 'fastify'
import { exposeHeader } from '../../lib/chain/headers.js'
import { timeToGain } from '../../lib/rate-limit/bucket.js'
import type { RateLimitDecision, RateLimitRule } from '../../lib/rate-limit/store.js'
import { exposeHeader } from '../../lib/request/index.js'
import type { LimiterOptions } from './options.js'

export type HeaderWriter = (reply: FastifyReply, rule: RateLimitRule, decision: RateLimitDecision) => void

export function limitOf(rule: RateLimitRule): number {
  return rule.kind === 'bucket' ? rule.rps : rule.limit
}

export function toSeconds(milliseconds: number): number {
  return Math.ceil(milliseconds / 1000)
}

export function retryAfterOf({ allowed, delay }: RateLimitDecision): number {
  return allowed ? 0 : Math.max(1, toSeconds(delay))
}

/** `suffix` ends each `X-RateLimit` name; `policy` names the limiter in the IETF headers. */
export function headerWriters(style: LimiterOptions['headers'], suffix: string, policy: string): HeaderWriter[] {
  return [
    ...(style === true || style === 'both' ? [classicHeaders(suffix)] : []),
    ...(style === 'ietf' || style === 'both' ? [ietfHeaders(policy)] : []),
  ]
}

function classicHeaders(suffix: string): HeaderWriter {
  const names = ['Limit', 'Remaining', 'Reset'].map((part) => `X-RateLimit-${part}${suffix}`)
  const exposed = names.join(', ')
  const [limitName, remainingName, resetName] = names.map((name) => name.toLowerCase()) as [string, string, string]
  const limitText = remembering()
  const resetText = remembering()

  return function writeClassic(reply, rule, { allowed, remaining, resetAt }) {
    // Limiters of one kind share these names, and a client needs to hear of the one that will stop it first.
    const earlier = reply.getHeader(remainingName)
    if (earlier !== undefined && allowed && Number(earlier) < remaining) return
    reply.header(limitName, limitText(limitOf(rule)))
    reply.header(remainingName, `${remaining}`)
    reply.header(resetName, resetText(toSeconds(resetAt)))
    exposeHeader(reply, exposed)
  }
}

/** Formats a number that seldom changes from one request to the next. */
function remembering(): (value: number) => string {
  let last = NaN
  let text = ''
  return (value) => (value === last ? text : (text = `${(last = value)}`))
}

function ietfHeaders(policy: string): HeaderWriter {
  const escaped = policy.replace(/["\\]/g, '\\$&')

  return function writeIetf(reply, rule, decision) {
    const policies = listIn(reply, 'ratelimit-policy')
    let name = `"${escaped}"`
    for (let number = 2; policies.includes(`${name};`); number++) name = `"${escaped}-${number}"`

    const { allowed, remaining, resetAt, now, delay } = decision
    const quota = rule.kind === 'bucket' ? rule.burst : rule.limit
    const window = toSeconds(rule.kind === 'bucket' ? timeToGain(rule.burst, rule) : rule.length)
    const seconds = allowed ? toSeconds(resetAt - now - delay) : retryAfterOf(decision)
    reply.header('ratelimit-policy', `${policies}${name};q=${quota};w=${window}`)
    reply.header('ratelimit', `${listIn(reply, 'ratelimit')}${name};r=${remaining};t=${seconds}`)
    exposeHeader(reply, 'RateLimit, RateLimit-Policy')
  }
}

/** The members so far, ready for one more. */
function listIn(reply: FastifyReply, name: string): string {
  const value = reply.getHeader(name)
  return value === undefined ? '' : `${String(value)}, `
}
