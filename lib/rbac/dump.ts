import { IN_SLASHES } from './pattern.js'
import type { Policy, PolicyGrants, PolicyRole, PolicySource, PolicyUser, RoleData, UserData } from './policy.js'
import { sortedRecord } from './record.js'
import type { Grant, RbacData } from './store.js'

export function sourceOf(data: RbacData): PolicySource {
  const roles = new Map(data.roles.map((role) => [role.id, role]))
  const users = new Map(data.users.map((user) => [user.id, user]))
  return {
    roleIds: [...roles.keys()],
    userIds: [...users.keys()],
    role: (id) => roles.get(id) as RoleData,
    user: (id) => users.get(id) as UserData,
  }
}

/** Sorted, without what is empty or the default, and in the lowest version that can hold it. */
export function toPolicy(source: PolicySource): Required<Policy> {
  const roles = sortedRecord(source.roleIds, (id) => toRole(source.role(id)))
  const users = sortedRecord(source.userIds, (id) => toUser(source.user(id)))
  const isVersion2 = (holder: PolicyUser): boolean => 'deny' in holder || 'tenants' in holder
  const version = Object.values(roles).some(isVersion2) || Object.values(users).some(isVersion2) ? 2 : 1
  return { version, roles, users }
}

function toRole(data: RoleData): PolicyRole {
  const role: PolicyRole = {}
  if (data.name !== data.id) role.name = data.name
  if (data.description !== '') role.description = data.description
  if (data.parents.length > 0) role.inherits = data.parents.toSorted()
  return Object.assign(role, toRights(data))
}

function toUser(data: UserData): PolicyUser {
  const user: PolicyUser = {}
  if (data.roles.length > 0) user.roles = data.roles.toSorted()
  if (data.tenants?.length)
    user.tenants = sortedLists(new Map(data.tenants.map(({ tenant, roles }) => [tenant, roles])))
  return Object.assign(user, toRights(data))
}

function toRights({ grants, denials }: RoleData | UserData): PolicyGrants & { deny?: PolicyGrants } {
  return denials?.length ? { ...groupGrants(grants), deny: groupGrants(denials.map(escapeSlash)) } : groupGrants(grants)
}

/** A file is refused if a denial's pattern seems to be in JavaScript's slashes. */
function escapeSlash(denial: Grant): Grant {
  return denial.pattern && IN_SLASHES.test(denial.resource) ? { ...denial, resource: `\\${denial.resource}` } : denial
}

function groupGrants(grants: readonly Grant[]): PolicyGrants {
  if (grants.length === 0) return {}
  const [permissions, patterns] = [new Map<string, string[]>(), new Map<string, string[]>()]
  for (const { resource, action, pattern } of grants) {
    const group = pattern ? patterns : permissions
    if (group.get(resource)?.push(action) === undefined) group.set(resource, [action])
  }
  return {
    ...(permissions.size > 0 && { permissions: sortedLists(permissions) }),
    ...(patterns.size > 0 && { patterns: sortedLists(patterns) }),
  }
}

function sortedLists(lists: ReadonlyMap<string, readonly string[]>): Record<string, string[]> {
  return sortedRecord(lists.keys(), (key) => lists.get(key)?.toSorted())
}
