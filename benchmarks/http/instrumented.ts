import type { FastifyInstance } from 'fastify'
import type { Environment } from './fixture.js'
import { fullStack } from './stacks.js'

/** The full stack with `instrument()` on the real SDK, collected ten times as often as Prometheus usually would. */
export async function instrumentedStack(environment: Environment): Promise<FastifyInstance> {
  const { MeterProvider } = await import('@opentelemetry/sdk-metrics')
  const { PrometheusExporter } = await import('@opentelemetry/exporter-prometheus')
  const { instrument } = await import('fastify-ginx/otel')
  const reader = new PrometheusExporter({ preventServerStart: true })
  instrument({ meterProvider: new MeterProvider({ readers: [reader] }) })
  setInterval(() => void reader.collect(), 1500).unref()
  return fullStack(environment)
}
