import { TextFault } from './tree.js'

export const MAX_FILE_BYTES = 64 * 1024 * 1024
export const MAX_DEPTH = 32
export const DEFAULT_MAX_ENTRIES = 6_000_000

/** How many entries each part of a file counts as. An entry costs up to about 80 bytes of heap, from file to store. */
export const WEIGHT = { key: 1, value: 2, list: 1, map: 8, yamlMark: 4, yamlBreak: 1 } as const

/** Long text counts one more for every 16 characters. */
export function weighText(kind: 'key' | 'value', length: number): number {
  return WEIGHT[kind] + (length >> 4)
}

/** Adds up a file's entries before anything is built from them. */
export class Scale {
  total = 0
  /** An empty YAML value has no position of its own. */
  #offset = 0
  readonly #max: number

  constructor(max: number) {
    this.#max = max
  }

  add(weight: number, offset: number): void {
    this.total += weight
    this.#offset = Math.max(this.#offset, offset)
    if (this.total <= this.#max) return
    const problem = `more than ${this.#max.toLocaleString('en-US')} entries, with aliases expanded`
    throw new TextFault(this.#offset, `${problem}; if the heap has room, raise readPolicyFile's maxEntries`)
  }
}

export function tooDeep(offset: number): TextFault {
  return new TextFault(offset, `nested deeper than ${MAX_DEPTH} levels`)
}
