import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { metrics, type MeterProvider } from '@opentelemetry/api'
import type { SafeChannel } from '../common/channel.js'
import { OptionReader } from '../common/options.js'
import { storeCalls } from '../common/store-call.js'
import { arrivals, decisions, queueSizes } from '../request/index.js'
import { Metrics } from './metrics.js'
import { markSpans, noteTrace } from './spans.js'

/** Options of `instrument`. */
export interface InstrumentOptions {
  /** Default: the global one, which must be registered by then. */
  meterProvider?: MeterProvider
}

/** Reports the decisions of every chain in this process to OpenTelemetry. Returns the function that stops it. */
export function instrument(options?: InstrumentOptions): () => void {
  const read = new OptionReader('instrument', options, ['meterProvider'])
  const provider = read.service('meterProvider', ['getMeter']) ?? metrics.getMeterProvider()
  const recorded = new Metrics(provider.getMeter('fastify-ginx'))

  const stops = [
    listen(decisions, (decision) => {
      recorded.count(decision)
      markSpans(decision)
    }),
    listen(storeCalls, (call) => recorded.time(call)),
    listen(queueSizes, (queue) => recorded.resize(queue)),
    listen(arrivals, (arrival) => noteTrace(arrival)),
    () => recorded.stop(),
  ]
  return () => stops.forEach((stop) => stop())
}

function listen<Message>({ name }: SafeChannel<Message>, listener: (message: Message) => void): () => void {
  subscribe(name, listener as (message: unknown) => void)
  return () => void unsubscribe(name, listener as (message: unknown) => void)
}
