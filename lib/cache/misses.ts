import { SafeChannel } from '../common/channel.js'

/** Requests that the cache has left to the handler. Their decision waits for the final headers, and a span may not. */
export const cacheMisses = new SafeChannel<{ readonly request: object }>('fastify-ginx:cache-miss')
