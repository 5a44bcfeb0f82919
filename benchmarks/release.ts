// The first release, built from git's history, so that a change is measured beside it.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import type * as ginx from 'fastify-ginx'

const COMMIT = '6e02cfecefb6fbc2c8289e2cbc09f814cd25d8d5'
const FOLDER = new URL('../release/', import.meta.url)
const ENTRY = new URL('index.js', FOLDER)

/** False in a shallow clone or a source archive. */
export function hasRelease(): boolean {
  return spawnSync('git', ['cat-file', '-e', COMMIT]).status === 0
}

/** It has only the older part of the API. */
export async function importRelease(): Promise<typeof ginx> {
  if (!existsSync(ENTRY)) {
    const folder = fileURLToPath(FOLDER)
    mkdirSync(folder, { recursive: true })
    const input = execFileSync('git', ['archive', COMMIT, 'index.ts', 'lib', 'plugins', 'conditions'], {
      maxBuffer: 2 ** 26,
    })
    execFileSync('tar', ['-x', '-C', folder], { input })
    const { build } = await import('esbuild')
    await build({ entryPoints: [`${folder}**/*.ts`], outdir: folder, format: 'esm', target: 'es2023' })
  }
  return import(ENTRY.href) as Promise<typeof ginx>
}
