import { isSpanContextValid, trace, type Attributes, type Span } from '@opentelemetry/api'
import type { FastifyRequest } from 'fastify'
import type { Decision, TracedArrival } from '../request/index.js'
import { decisionAttributes } from './attributes.js'

/** What `@fastify/otel` adds to a request. */
interface Traced {
  opentelemetry?(): { span?: Span | null }
}

export function noteTrace(arrival: TracedArrival): void {
  const ids = (requestSpan(arrival.request) ?? trace.getActiveSpan())?.spanContext()
  if (ids === undefined || !isSpanContextValid(ids)) return
  arrival.traceId = ids.traceId
  arrival.spanId = ids.spanId
}

/** Under `@fastify/otel` the active span is a hook's, which ends when a step first waits. So the request's is marked too. */
export function markSpans(decision: Decision): void {
  if (decision.outcome === 'allowed') return
  const [own, active] = [requestSpan(decision.request), trace.getActiveSpan()]
  mark(own, decision)
  // A callback that many requests share runs in the context of one of them.
  const isOfRequest = own === undefined || own.spanContext().traceId === active?.spanContext().traceId
  if (active !== own && isOfRequest) mark(active, decision)
}

function requestSpan(request: FastifyRequest): Span | undefined {
  const traced = request as Traced
  return typeof traced.opentelemetry === 'function' ? (traced.opentelemetry().span ?? undefined) : undefined
}

function mark(span: Span | undefined, decision: Decision): void {
  if (span?.isRecording() !== true) return
  const { step, outcome, reason, status, dryRun } = decision
  if (outcome !== 'refused' && outcome !== 'failed') {
    span.setAttributes({ 'ginx.cache': outcome, 'ginx.cache_reason': reason })
    return
  }
  // A request can have several of these, but only one that ends it.
  const attributes: Attributes = decisionAttributes(decision)
  span.addEvent('ginx.decision', attributes)
  if (status !== undefined) span.setAttributes(dryRun ? { 'ginx.would_refuse': step } : attributes)
}
