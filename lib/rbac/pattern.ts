const LEADING_FLAGS = /^\(\?([imsuv]+)\)/

/** `/a/i` as JavaScript writes an expression. With a bare slash inside it is a path, unless anchors or flags tell. */
export const IN_SLASHES = /^\/(?:(?:\^.*|.*\$|(?:\[\^\/\]|[^\\/]|\\.)+)\/[gimsuy]*|.*\/(?:g|i|gi))$/s

/** The stored form of a regular expression. Two spellings that differ only in `\/` or in stateful flags get the same. */
export function patternToText({ source, flags }: RegExp): string {
  const kept = flags.replace(/[dgy]/g, '')
  // Under the v flag a slash in a class must stay escaped.
  const body = kept.includes('v') ? source : source.replace(/\\./gs, (escape) => (escape === '\\/' ? '/' : escape))
  return kept === '' ? body : `(?${kept})${body}`
}

/** Throws a `SyntaxError` if `text` is not a regular expression. */
export function textToPattern(text: string): RegExp {
  const [lead = '', flags] = LEADING_FLAGS.exec(text) ?? []
  return new RegExp(text.slice(lead.length), flags)
}

/** A sticky expression that matches a whole name. `^` and `$` would stop at a line break under the m flag. */
export function compilePattern(text: string): RegExp {
  const { source, flags } = textToPattern(text)
  return new RegExp(`(?:${source})(?![\\s\\S])`, `${flags}y`)
}
