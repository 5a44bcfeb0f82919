import { compareText } from './text.js'

/** One permission as it is stored. A denial has the same form. */
export interface Grant {
  /** A name, `*` or `prefix/*`; or, with `pattern`, a regular expression whose flags lead it, as in `(?i)`. */
  readonly resource: string
  readonly action: string
  readonly pattern: boolean
}

/** Who holds a grant. */
export type HolderKind = 'role' | 'user'

/** A change to one holder's grants. `id` names the holder. */
export type GrantChange = { kind: HolderKind; id: string } & (
  | { type: 'addGrants' | 'removeGrants'; grants: Grant[] }
  | { type: 'removeResource'; resource: string; pattern: boolean }
  | { type: 'removeAllGrants' }
)

/** A change to one holder's denials. It has no `grants`, so that nothing can take it for a `GrantChange`. */
export interface DenialChange {
  type: 'addDenial' | 'removeDenial'
  kind: HolderKind
  id: string
  denial: Grant
}

export function compareGrants(a: Grant, b: Grant): number {
  return Number(a.pattern) - Number(b.pattern) || compareText(a.resource, b.resource) || compareText(a.action, b.action)
}
