import { show } from '../../common/options.js'
import { IN_SLASHES } from '../pattern.js'
import { PolicyError, type PolicyPath } from '../policy-values.js'
import type { Inspect } from '../policy.js'
import type { Spelling, TreeBuilder } from './tree.js'

type Signs = readonly (readonly [sign: RegExp, problem: string])[]

const PASTED = [
  /^[\s\u200B‘’“”„«]|[\s\u200B]$/,
  'starts or ends with a curly quote or a space, which becomes part of it; retype it',
] as const

/** Valid text that is unlikely ever to match what its author had in mind. */
const SIGNS: Record<Parameters<Inspect>[0], Signs> = {
  action: [PASTED, [/[\s,;|，、]/, 'is one action; for several write a list with commas, as in [read, write]']],
  resource: [
    PASTED,
    [/^\/?\^|\\[dw][+{]|\.\+/, 'is compared as plain text; a regular expression belongs under patterns'],
    [/, /, 'is one resource; give each its own key'],
  ],
  pattern: [
    PASTED,
    [IN_SLASHES, 'is between slashes, which would have to be in the name too; remove them, or write the first as \\/'],
    [/\/\*$/, 'ends in /*, which here means any number of slashes; a prefix belongs under permissions'],
  ],
}

/**
 * A grant that never matches fails closed, so it gets a warning. Such a denial fails open, so it is refused wherever
 * the file has another way to say that it is meant.
 */
export class Doubts {
  readonly #tree: TreeBuilder
  #first: { path: PolicyPath; problem: string } | undefined
  #others = 0

  constructor(tree: TreeBuilder) {
    this.#tree = tree
  }

  readonly inspect: Inspect = (what, text, path) => {
    const found = SIGNS[what].find(([sign]) => sign.test(text))
    if (found === undefined) return
    const spelling: Spelling | undefined = what === 'action' ? this.#tree.spellings.get(text) : undefined
    if (spelling === 'quoted') return
    const isRefused = path[2] === 'deny' && (spelling === 'bare' || found[0] === IN_SLASHES)
    if (this.#first !== undefined && !isRefused) return void this.#others++

    const advice = spelling === 'bare' ? '; if it is meant, put it in straight quotes' : ''
    const doubt = { path: this.#pathTo(text, path), problem: `the ${what} ${show(text)} ${found[1]}${advice}` }
    if (isRefused) throw new PolicyError(doubt.path, doubt.problem)
    this.#first = doubt
  }

  summary(): PolicyError | undefined {
    const more = this.#others > 0 ? ` (and ${this.#others} more like it)` : ''
    return this.#first && new PolicyError(this.#first.path, this.#first.problem + more)
  }

  /** With the position of an action in its list. */
  #pathTo(text: string, path: PolicyPath): PolicyPath {
    const actions = path.reduce((value, step) => (value as Record<string, unknown>)[step], this.#tree.root)
    return Array.isArray(actions) && actions.includes(text) ? [...path, actions.indexOf(text)] : path
  }
}
