// Prints the microseconds of one check in a tenant, round by round: `tenants.js <rounds> <milliseconds a turn>`.
import assert from 'node:assert/strict'
import { createRbac, type PolicyUser } from 'fastify-ginx'
import { interleave } from '../statistics.js'

const range = (count: number): number[] => Array.from({ length: count }, (_, index) => index)

/** Each tenant has an admin of its own. One more user is a viewer in up to a thousand of them, and asks every question. */
async function prepare(tenants: number) {
  const joined = range(Math.min(tenants, 1000)).map((index) => `tenant${(index * 7919) % tenants}`)
  const admins = range(tenants).map((n): [string, PolicyUser] => [
    `admin${n}`,
    { tenants: { [`tenant${n}`]: ['admin'] } },
  ])
  const rbac = createRbac()
  await rbac.load({
    roles: {
      admin: { permissions: { '*': ['*'] } },
      viewer: { permissions: { '*': ['read'] }, deny: { permissions: { payroll: ['*'] } } },
    },
    users: {
      ...Object.fromEntries(admins),
      consultant: { tenants: Object.fromEntries(joined.map((tenant) => [tenant, ['viewer']])) },
    },
  })
  // The views are made here: a guard makes none, and their fixed cost would hide any growth.
  return range(1000).map((index) => ({
    view: rbac.forTenant(joined[index % joined.length]!),
    resource: index % 3 === 0 ? 'payroll' : 'orders',
  }))
}

const contenders = { few: await prepare(10), many: await prepare(100_000) }
const [rounds = 1, turn = 0] = process.argv.slice(2).map(Number)

async function measure(name: keyof typeof contenders): Promise<number> {
  const questions = contenders[name]
  const startedAt = performance.now()
  let checks = 0
  do {
    for (const { view, resource } of questions) {
      assert.equal(await view.hasPermission('consultant', resource, 'read'), resource === 'orders')
    }
    checks += questions.length
  } while (performance.now() - startedAt < turn)
  return ((performance.now() - startedAt) * 1000) / checks
}

const names = ['few', 'many'] as const
await interleave(names, 1, measure)
console.log(JSON.stringify(await interleave(names, rounds, measure)))
