import { rateLimit, rateLimitPerMonth, rateLimitPerWindow, type LimiterOptions, type RateLimiter } from 'fastify-ginx'

/** Large and slow enough that no benchmark is ever refused, and no key expires. */
export const LIMIT = 1e9
export const WINDOW_SECONDS = 3600

const window = { limit: LIMIT, window: WINDOW_SECONDS * 1000 }

export const LIMITERS = {
  bucket: (options) => rateLimit({ rps: 0.01, burst: LIMIT, ...options }),
  window: (options) => rateLimitPerWindow({ ...window, ...options }),
  sliding: (options) => rateLimitPerWindow({ ...window, sliding: true, ...options }),
  month: (options) => rateLimitPerMonth({ limit: LIMIT, timeZone: 'Europe/Paris', ...options }),
} satisfies Record<string, (options?: LimiterOptions) => RateLimiter>

export type LimiterKind = keyof typeof LIMITERS

export function addressOf(client: number): string {
  return [10, client >> 16, (client >> 8) & 255, client & 255].join('.')
}
