import { inspect } from 'node:util'

/** A verified token. Read-only: one object may serve many requests. */
export interface ParsedToken {
  readonly userId: string
  readonly roles: readonly string[]
  /** Absent unless `claims.tenant` is set and finds one. */
  readonly tenant?: string | undefined
  /** Absent if the token has none. */
  readonly scopes?: readonly string[] | undefined
  readonly tokenId: string
  readonly expiresAt: Date
  readonly issuedAt: Date | undefined
  readonly notBefore: Date | undefined
  readonly issuer: string | undefined
  readonly audience: string | readonly string[] | undefined
  readonly claims: Readonly<Record<string, unknown>>
  /** The token as it was sent. A credential: keep it out of logs. */
  readonly raw: string
}

/** A `Date` cannot be frozen, so each reader gets its own. All tokens share the getter, and so one shape. */
function dateOf(claim: string): PropertyDescriptor {
  return {
    enumerable: true,
    get(this: ParsedToken) {
      const seconds = this.claims[claim] as number | undefined
      return seconds === undefined ? undefined : new Date(seconds * 1000)
    },
  }
}

const EXPIRES_AT = dateOf('exp')
const ISSUED_AT = dateOf('iat')
const NOT_BEFORE = dateOf('nbf')

/** Logging a parsed token, or sending it as JSON, must not give away the credential. */
const WITHOUT_RAW: PropertyDescriptor = {
  value(this: ParsedToken) {
    return Object.fromEntries(Object.entries(this).filter(([name]) => name !== 'raw'))
  },
}

/** Adds the times, which it reads from the claims, and freezes the token. */
export function finishToken(token: Omit<ParsedToken, 'expiresAt' | 'issuedAt' | 'notBefore'>): ParsedToken {
  Object.defineProperty(token, 'expiresAt', EXPIRES_AT)
  Object.defineProperty(token, 'issuedAt', ISSUED_AT)
  Object.defineProperty(token, 'notBefore', NOT_BEFORE)
  Object.defineProperty(token, 'toJSON', WITHOUT_RAW)
  Object.defineProperty(token, inspect.custom, WITHOUT_RAW)
  return Object.freeze(token) as ParsedToken
}
