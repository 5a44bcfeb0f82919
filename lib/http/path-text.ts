// Conditions compare paths in one form: decoded, except for the characters that would change how the text reads.
// Those are `%`, control characters and line separators (which a regex's `.` skips), and `/` inside a parameter.

/* eslint-disable no-control-regex */
const UNSAFE = /[%\x00-\x1f\x7f\u2028\u2029]/g
const UNSAFE_IN_SEGMENT = /[/%\x00-\x1f\x7f\u2028\u2029]/g
/* eslint-enable no-control-regex */

export function escapePathText(decoded: string): string {
  return decoded.replace(UNSAFE, encodeURIComponent)
}

export function escapeSegment(decoded: string): string {
  return decoded.replace(UNSAFE_IN_SEGMENT, encodeURIComponent)
}

/** Decodes what is well formed and leaves the rest as written. */
export function decodeLeniently(text: string): string {
  if (!text.includes('%')) return text
  return text.replace(/(?:%[\da-f]{2})+/gi, (encoded) => Buffer.from(encoded.replaceAll('%', ''), 'hex').toString())
}

/** Brings a path that the programmer wrote, encoded or not, to the compared form. */
export function normalizePath(path: string): string {
  return path
    .split('/')
    .map((segment) => escapeSegment(decodeLeniently(segment)))
    .join('/')
}

const JWT = /(?<![\w-])eyJ[\w-]*\.[\w-]*\.[\w.-]*/g

/** For a path that is logged or traced, such as that of a link that resets a password. */
export function hideJwts(text: string): string {
  return text.includes('eyJ') ? text.replace(JWT, '[REDACTED]') : text
}

/** The path and query of a request target, still encoded. An absolute target loses its scheme and host. */
export function splitTarget(target: string, useSemicolonDelimiter = false): { path: string; query: string } {
  const local = target.startsWith('/') ? target : target.replace(/^https?:\/\/[^/?#]*\/?/i, '/')
  const end = local.search(useSemicolonDelimiter ? /[?#;]/ : /[?#]/)
  return end === -1 ? { path: local, query: '' } : { path: local.slice(0, end), query: local.slice(end + 1) }
}
