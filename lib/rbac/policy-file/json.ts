import { MAX_DEPTH, Scale, tooDeep, WEIGHT, weighText } from './limits.js'
import { TextFault, type Sink } from './tree.js'

const BLANK = /[ \t\n]+|\/\/[^\n]*|\/\*[^]*?\*\//y
const LITERAL = /(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?)(?![^ \t\n,:[\]{}"/])/y
const SIMPLE_STRING = /"[ !#-[\]-\uFFFF]*"/y
const ESCAPE = /\\(?:["\\/bfnrt]|u[\da-fA-F]{4})/y
const KEYWORDS = new Map([
  ['true', true],
  ['false', false],
  ['null', null],
])
const UNQUOTED = 'unquoted text; JSON needs straight double quotes around every key and string'

/**
 * Reads JSON, with the comments and trailing commas that editors allow. A number stays the text that was typed.
 * `JSON.parse` would lose that, and hide a duplicate key.
 */
export function parseJson(text: string, sink: Sink, maxEntries: number): void {
  const scale = new Scale(maxEntries)
  walk(text, {
    open: (kind, offset) => scale.add(WEIGHT[kind], offset),
    key: (name, offset) => scale.add(weighText('key', name.length), offset),
    // A null may stand for an empty role.
    value: (value, offset) =>
      scale.add(typeof value === 'string' ? weighText('value', value.length) : WEIGHT.map, offset),
    close() {},
  })
  walk(text, sink)
}

function walk(text: string, sink: Sink): void {
  let at = 0

  function skip(token: RegExp): boolean {
    token.lastIndex = at
    if (!token.test(text)) return false
    at = token.lastIndex
    return true
  }

  /** The next character that is no space or comment. Empty at the end. */
  function peek(): string {
    let next = text.charAt(at)
    while ((next <= ' ' || next === '/') && skip(BLANK)) next = text.charAt(at)
    return next
  }

  function unexpected(wanted: string): TextFault {
    if (text.startsWith('/*', at)) return new TextFault(at, 'this comment is never closed')
    const offset = at
    const isToken = /^[,:[\]{}"]?$/.test(text.charAt(at)) || skip(LITERAL)
    return new TextFault(offset, isToken ? `${wanted} expected` : UNQUOTED)
  }

  function readString(): string {
    const start = at
    if (skip(SIMPLE_STRING)) return text.slice(start + 1, at - 1)
    at++
    for (let next = text.charAt(at); next !== '"'; next = text.charAt(at)) {
      if (next === '' || next === '\n') throw new TextFault(start, 'this string has no closing quote on its line')
      if (next < ' ') throw new TextFault(at, 'a tab or control character in a string; write it as an escape')
      if (next !== '\\') at++
      else if (!skip(ESCAPE)) throw new TextFault(start, 'invalid escape; in JSON a backslash is written \\\\')
    }
    return JSON.parse(text.slice(start, ++at)) as string
  }

  function readKey(): void {
    if (peek() !== '"') throw unexpected('property name')
    const start = at
    sink.key(readString(), start)
    if (peek() !== ':') throw unexpected('colon')
    at++
  }

  function readValue(depth: number): void {
    const first = peek()
    const start = at
    if (first === '"') return sink.value(readString(), start)
    if (first === '{' || first === '[') return readCollection(first === '{', depth)
    if (!skip(LITERAL)) throw unexpected('value')
    const word = text.slice(start, at)
    sink.value(KEYWORDS.has(word) ? KEYWORDS.get(word) : word, start)
  }

  function readCollection(isMap: boolean, depth: number): void {
    if (depth === MAX_DEPTH) throw tooDeep(at)
    sink.open(isMap ? 'map' : 'list', at++)
    const end = isMap ? '}' : ']'
    while (peek() !== end) {
      if (at === text.length) throw unexpected(isMap ? 'close brace' : 'close bracket')
      if (isMap) readKey()
      readValue(depth + 1)
      if (peek() === ',') at++
      else if (peek() !== end && at < text.length) throw unexpected('comma')
    }
    at++
    sink.close()
  }

  if (peek() !== '') readValue(0)
  if (peek() !== '') throw unexpected('end of file')
}
