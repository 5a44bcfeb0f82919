export type { JwtAlgorithm } from './algorithms.js'
export type { ClaimMap, ClaimSource, JwtClaims } from './claim-map.js'
export { combineIssuers, type CombinedIssuers, type CombineIssuersOptions } from './combine.js'
export type { JwksOptions } from './jwks-fetch.js'
export type { JwtKeyMaterial, JwtSecret } from './key-material.js'
export type { PublicJwk } from './key-source.js'
export type { JwtKey } from './local-keys.js'
export {
  createMemoryRevocationStore,
  type MemoryRevocationStore,
  type MemoryRevocationStoreOptions,
} from './memory-store.js'
export type { JwtOptions } from './options.js'
export { createJwt, type JwtService } from './service.js'
export type { RevocationStore } from './store.js'
export type { ParsedToken } from './token.js'
