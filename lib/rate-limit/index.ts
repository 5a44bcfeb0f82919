export {
  createMemoryRateLimitStore,
  type MemoryRateLimitStore,
  type MemoryRateLimitStoreOptions,
} from './memory-store.js'
export type {
  BucketRule,
  CommonRule,
  RateLimitDecision,
  RateLimitFeature,
  RateLimitRule,
  RateLimitStore,
  WindowRule,
} from './store.js'
