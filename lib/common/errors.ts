import { types } from 'node:util'

/** A stable identifier for a kind of failure. Match on it, never on the message. */
export type GinxErrorCode = `GINX_${string}`

/** Every error that this package throws on its own account. */
export class GinxError extends Error {
  override readonly name: string = 'GinxError'
  readonly code: GinxErrorCode

  constructor(code: GinxErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options)
    this.code = code
  }
}

/** Also one of another realm, as Node's own are under Jest. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value)
}
