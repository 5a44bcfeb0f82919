import { GinxError } from '../common/errors.js'
import { isThenable } from '../common/maybe-promise.js'
import { show } from '../common/options.js'
import { findCycle, sortById } from './graph.js'
import { patternToText, textToPattern } from './pattern.js'
import { compareGrants } from './permissions.js'
import { isVersion1Data, type Grant, type RbacData, type TenantRoles } from './store.js'
import { actionRule, compareText, idRule, labelRule, patternRule, resourceRule, type Rule } from './text.js'

/** The grants of a role or user in a policy. */
export interface PolicyGrants {
  /** Actions by resource: a name, `*` or `prefix/*`. */
  permissions?: Record<string, readonly string[]>
  /** Actions by regular expression, matched against the whole name. Flags lead it, as in `(?i)`. */
  patterns?: Record<string, readonly string[]>
}

/** A role in a policy. */
export interface PolicyRole extends PolicyGrants {
  name?: string
  description?: string
  /** The ids of its parents. */
  inherits?: readonly string[]
  /** What its members are refused, whatever they are granted. */
  deny?: PolicyGrants
}

/** A user in a policy. */
export interface PolicyUser extends PolicyGrants {
  /** The roles that count in every tenant, and outside them. */
  roles?: readonly string[]
  /** Roles by tenant. */
  tenants?: Record<string, readonly string[]>
  /** What the user is refused, whatever they are granted. */
  deny?: PolicyGrants
}

/** Every role, assignment and grant, as plain data. */
export interface Policy {
  /** The format: 1, or 2, which adds `tenants` and `deny`. Without it, either is read. */
  version?: number
  roles?: Record<string, PolicyRole>
  users?: Record<string, PolicyUser>
}

/** The keys and list positions that lead to a value. */
export type PolicyPath = readonly (string | number)[]

/** A fault at one place in a policy. */
export class PolicyError extends GinxError {
  readonly path: PolicyPath

  constructor(path: PolicyPath, problem: string) {
    super('GINX_RBAC_INVALID_POLICY', `${showPath(path)}: ${problem}`)
    this.path = path
  }
}

function showPath(path: PolicyPath): string {
  const steps = path.map((step) =>
    typeof step === 'string' && /^[\w-]{1,60}$/.test(step) ? `.${step}` : `[${show(step)}]`,
  )
  return steps.join('').replace(/^\./, '') || 'policy'
}

/** Checks a whole policy and returns a copy of it, without repeats, for a store. */
export function checkPolicy(policy: unknown): RbacData {
  if (isThenable(policy)) throw new PolicyError([], 'expected a map, not a promise; await it first')
  if (policy === undefined || policy === null) throw new PolicyError([], `expected a map, not ${policy}`)
  // A later format may have other keys, so its version is the more useful complaint.
  const { version = 2 } = readMap(policy, [])
  const format = typeof version === 'string' ? Number(version) : version
  if (format !== 1 && format !== 2) {
    throw new PolicyError(['version'], `this release reads versions 1 and 2, not ${show(version)}`)
  }
  const readHolder = (value: unknown, path: PolicyPath, known: string[]): Record<string, unknown> => {
    const fields = readFields(value, path, known)
    const added = format === 1 ? ['tenants', 'deny'].find((key) => fields[key] !== undefined) : undefined
    if (added !== undefined) throw new PolicyError([...path, added], `${added} needs "version: 2" at the top`)
    return fields
  }
  const top = readFields(policy, [], ['version', 'roles', 'users'], /^(?:\$schema$|x-)/)
  const definitions = readMap(top.roles, ['roles'])
  const knownRole: Rule = (id) =>
    idRule(id) ??
    (Object.hasOwn(definitions, id as string) ? undefined : `${show(id)} is unknown; define it under roles`)

  const roles = Object.keys(definitions).map((id) => {
    const path = ['roles', id]
    readText(id, path, 'role id', idRule)
    const role = readHolder(definitions[id], path, [
      'name',
      'description',
      'inherits',
      'permissions',
      'patterns',
      'deny',
    ])
    return {
      id,
      name: readText(role.name ?? id, [...path, 'name'], 'name', labelRule),
      description: readText(role.description ?? '', [...path, 'description'], 'description', labelRule),
      parents: readList(role.inherits ?? [], [...path, 'inherits'], 'role', knownRole),
      grants: readGrants(role, path),
      ...readDenials(role.deny, [...path, 'deny']),
    }
  })
  const cycle = findCycle(new Map(roles.map(({ id, parents }) => [id, parents])))
  if (cycle !== undefined) {
    const line = cycle.length > 10 ? [...cycle.slice(0, 8), '…', cycle[0]] : cycle
    throw new PolicyError(['roles', cycle.at(-2) as string, 'inherits'], `inheritance cycle: ${line.join(' > ')}`)
  }

  const members = readMap(top.users, ['users'])
  const users = Object.keys(members).map((id) => {
    const path = ['users', id]
    readText(id, path, 'user id', idRule)
    const user = readHolder(members[id], path, ['roles', 'tenants', 'permissions', 'patterns', 'deny'])
    return {
      id,
      roles: readList(user.roles ?? [], [...path, 'roles'], 'role', knownRole),
      grants: readGrants(user, path),
      ...readDenials(user.deny, [...path, 'deny']),
      ...readTenants(user.tenants, [...path, 'tenants'], knownRole),
    }
  })
  return { roles, users }
}

function readDenials(value: unknown, path: PolicyPath): { denials?: Grant[] } {
  const denials = readGrants(readFields(value, path, ['permissions', 'patterns']), path)
  return denials.length > 0 ? { denials } : {}
}

function readTenants(value: unknown, path: PolicyPath, knownRole: Rule): { tenants?: TenantRoles[] } {
  const tenants = Object.entries(readMap(value, path))
    .map(([tenant, roles]) => ({
      tenant: readText(tenant, [...path, tenant], 'tenant id', idRule),
      roles: readList(roles ?? [], [...path, tenant], 'role', knownRole),
    }))
    .filter(({ roles }) => roles.length > 0)
  return tenants.length > 0 ? { tenants } : {}
}

function readGrants(holder: Record<string, unknown>, holderPath: PolicyPath): Grant[] {
  const grants: Grant[] = []
  for (const [resource, actions] of Object.entries(readMap(holder.permissions, [...holderPath, 'permissions']))) {
    const path = [...holderPath, 'permissions', resource]
    readText(resource, path, 'resource', resourceRule)
    for (const action of readList(actions, path, 'action', actionRule))
      grants.push({ resource, action, pattern: false })
  }
  let seen: Set<string> | undefined
  for (const [text, actions] of Object.entries(readMap(holder.patterns, [...holderPath, 'patterns']))) {
    const path = [...holderPath, 'patterns', text]
    const resource = patternToText(textToPattern(readText(text, path, 'pattern', patternRule)))
    readText(resource, path, 'pattern', patternRule)
    if (seen?.has(resource)) throw new PolicyError(path, 'duplicate key: an earlier pattern is the same expression')
    seen = (seen ?? new Set<string>()).add(resource)
    for (const action of readList(actions, path, 'action', actionRule)) grants.push({ resource, action, pattern: true })
  }
  return grants
}

/** A key with nothing after it is an empty map. */
function readMap(value: unknown, path: PolicyPath): Record<string, unknown> {
  if (value === undefined || value === null) return {}
  // A Map or a Buffer would pass for an empty or strange policy.
  const kind = Object.prototype.toString.call(value).slice('[object '.length, -1)
  if (kind === 'Object') return value as Record<string, unknown>
  const found = typeof value === 'object' && kind !== 'Array' ? `a ${kind}` : show(value)
  throw new PolicyError(path, `expected a map of keys and values, not ${found}`)
}

function readFields(value: unknown, path: PolicyPath, known: string[], ignored?: RegExp): Record<string, unknown> {
  const fields = readMap(value, path)
  const unknown = Object.keys(fields).find((key) => !known.includes(key) && !ignored?.test(key))
  if (unknown === undefined) return fields
  throw new PolicyError([...path, unknown], `unknown key ${show(unknown)}; use one of ${known.join(', ')}`)
}

function readList(value: unknown, path: PolicyPath, what: string, rule: Rule): string[] {
  // `read` can stand for `[read]`, but `read, write` is more likely a list without its brackets than one name.
  if (typeof value === 'string' && !/[,\s]/.test(value)) return [readText(value, path, what, rule)]
  if (!Array.isArray(value)) throw new PolicyError(path, `expected a list of ${what}s in [ ], not ${show(value)}`)
  const bad = value.findIndex((item) => rule(item) !== undefined)
  if (bad !== -1) readText(value[bad], [...path, bad], what, rule)
  return value.length > 1 ? [...new Set<string>(value)] : [...value]
}

function readText(value: unknown, path: PolicyPath, what: string, rule: Rule): string {
  const problem = rule(value)
  if (problem !== undefined) throw new PolicyError(path, `the ${what} ${problem}`)
  return value as string
}

/** Sorted, and without what is empty or the default. `Object.fromEntries` keeps `__proto__` an ordinary key. */
export function toPolicy(data: RbacData): Required<Policy> {
  const { roles, users } = data
  const roleEntries = sortById(roles).map(
    ({ id, name, description, parents, grants, denials }): [string, PolicyRole] => [
      id,
      {
        ...(name !== id && { name }),
        ...(description !== '' && { description }),
        ...(parents.length > 0 && { inherits: parents.toSorted() }),
        ...groupGrants(grants),
        ...(denials?.length && { deny: groupGrants(denials) }),
      },
    ],
  )
  const userEntries = sortById(users).map(({ id, roles: held, grants, denials, tenants }): [string, PolicyUser] => [
    id,
    {
      ...(held.length > 0 && { roles: held.toSorted() }),
      ...(tenants?.length && {
        tenants: Object.fromEntries(
          tenants.toSorted((a, b) => compareText(a.tenant, b.tenant)).map((e) => [e.tenant, e.roles.toSorted()]),
        ),
      }),
      ...groupGrants(grants),
      ...(denials?.length && { deny: groupGrants(denials) }),
    },
  ])
  return {
    version: isVersion1Data(data) ? 1 : 2,
    roles: Object.fromEntries(roleEntries),
    users: Object.fromEntries(userEntries),
  }
}

function groupGrants(grants: readonly Grant[]): PolicyGrants {
  const [permissions, patterns] = [new Map<string, string[]>(), new Map<string, string[]>()]
  for (const { resource, action, pattern } of grants.toSorted(compareGrants)) {
    const group = pattern ? patterns : permissions
    if (group.get(resource)?.push(action) === undefined) group.set(resource, [action])
  }
  return {
    ...(permissions.size > 0 && { permissions: Object.fromEntries(permissions) }),
    ...(patterns.size > 0 && { patterns: Object.fromEntries(patterns) }),
  }
}
