import { fileURLToPath } from 'node:url'
import type { Effort } from './http/race.js'
import { run, SERVER_CORE } from './processes.js'
import type { Row } from './report.js'

export type Suite = (effort: Effort) => Promise<Row[]>

/** Runs a program of `process/` on one core, and reads the JSON that it prints. */
export async function inProcess<Result>(program: string, ...words: (string | number)[]): Promise<Result> {
  const file = fileURLToPath(new URL(`process/${program}.js`, import.meta.url))
  return JSON.parse(await run(SERVER_CORE, [process.execPath, '--expose-gc', file, ...words.map(String)])) as Result
}
