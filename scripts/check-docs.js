// Type-checks every TypeScript sample in the README and docs/, each as a module of its own.
import { readdirSync, readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import ts from 'typescript'

const pages = [
  'README.md',
  ...readdirSync('docs', { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => join('docs', name)),
]
const problems = []

/** A sample may use `app` without making one. Blank lines keep its line numbers those of the page. */
const sources = new Map([[resolve('docs/app.d.ts'), "declare const app: import('fastify').FastifyInstance"]])
for (const page of pages) {
  const text = readFileSync(page, 'utf8')
  for (const { 1: code, index } of text.matchAll(/^```(?:ts|typescript)\n(.*?)^```/gms)) {
    const line = text.slice(0, index).split('\n').length
    sources.set(resolve(`${page}.${line}.ts`), `${'\n'.repeat(line)}${code}\nexport {}`)
  }
}

const options = {
  strict: true,
  noEmit: true,
  skipLibCheck: true,
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ES2023,
  types: ['node'],
}
const host = ts.createCompilerHost(options)
const { readFile } = host
host.readFile = (file) => sources.get(resolve(file)) ?? readFile(file)

for (const { file, start, messageText } of ts.getPreEmitDiagnostics(
  ts.createProgram([...sources.keys()], options, host),
)) {
  const place = file
    ? `${file.fileName.replace(/\.\d+\.ts$/, '')}:${file.getLineAndCharacterOfPosition(start).line + 1}`
    : ''
  problems.push(`${place}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`)
}

console.log(problems.join('\n') || `${sources.size - 1} samples in ${pages.length} pages compile`)
process.exitCode = problems.length > 0 ? 1 : 0
