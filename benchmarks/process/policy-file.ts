// Prints the seconds that a process with a 512 MB heap needs to read and load a million grants: `policy-file.js <rounds>`.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { createRbac, readPolicyFile } from 'fastify-ginx'

const ROLES = 1000
const GRANTS_EACH = 1000

const entries = (count: number, entry: (index: number) => string): string =>
  `{${Array.from({ length: count }, (_, index) => entry(index)).join(',')}}`

async function load(file: string): Promise<number> {
  const rbac = createRbac()
  const startedAt = performance.now()
  await rbac.load(await readPolicyFile(file))
  const seconds = (performance.now() - startedAt) / 1000
  assert.equal((await rbac.stats()).rolePermissions, ROLES * GRANTS_EACH)
  return seconds
}

function loadInFreshProcesses(rounds: number): number[] {
  const folder = mkdtempSync(join(tmpdir(), 'ginx-bench-'))
  const file = join(folder, 'policy.json')
  const grantsOf = (role: number): string => entries(GRANTS_EACH, (n) => `"data${role * GRANTS_EACH + n}":["read"]`)
  const command = ['--max-old-space-size=512', fileURLToPath(import.meta.url), '1', file]
  try {
    writeFileSync(file, `{"roles":${entries(ROLES, (role) => `"role${role}":{"permissions":${grantsOf(role)}}`)}}`)
    return Array.from({ length: rounds }, () => Number(execFileSync(process.execPath, command)))
  } finally {
    rmSync(folder, { recursive: true })
  }
}

const [rounds = '1', file] = process.argv.slice(2)
console.log(JSON.stringify(file === undefined ? loadInFreshProcesses(Number(rounds)) : await load(file)))
