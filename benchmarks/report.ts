import { readFileSync, writeFileSync } from 'node:fs'
import { cpus } from 'node:os'
import Fastify from 'fastify'
import { format, resolveConfig } from 'prettier'
import type { Effort } from './http/race.js'
import type { Summary } from './statistics.js'

export interface Row {
  work: string
  against: string
  result: Summary
  /** Follows the figure. Default: `×`. */
  unit?: string
  target?: { atLeast: number; goal?: number } | { atMost: number }
  /** The medians behind a ratio. */
  detail?: string
  /** Set for ratios of requests per second, which the chart draws. */
  isThroughput?: boolean
}

const PAGE = 'docs/reference/performance.md'
const RESULTS = /(?<=<!-- results -->\n).*(?=<!-- \/results -->)/s

const figure = (value: number): string => value.toFixed(Math.abs(value) >= 20 ? 0 : 2)

function describeTarget({ target, result }: Row): string {
  if (target === undefined) return ''
  const [text, isMet] =
    'atLeast' in target
      ? [`≥ ${target.atLeast}`, result.median >= target.atLeast]
      : [`≤ ${target.atMost}`, result.median <= target.atMost]
  const goal = 'goal' in target && target.goal !== undefined ? `; goal ${target.goal}` : ''
  return ` target ${text}: ${isMet ? 'met' : 'MISSED'}${goal}`
}

/** A row and its target, which the manual leaves out. */
export function verdict(row: Row): string {
  return tableRow(row) + describeTarget(row)
}

function tableRow(row: Row): string {
  const { median, low, high } = row.result
  const range = `${figure(low)}–${figure(high)}`
  const cells = [row.work, row.against, `**${figure(median)}${row.unit ?? '×'}**`, range, row.detail ?? '']
  return `| ${cells.join(' | ')} |`
}

/** Replaces the table in the manual, and draws its chart. */
export async function publish(rows: Row[], { rounds, seconds }: Effort): Promise<void> {
  const machine = `${cpus().length} cores of ${cpus()[0]!.model}, Node ${process.versions.node}, Fastify ${Fastify().version}`
  const results = [
    `\nMeasured on ${machine}; ${rounds} rounds of ${seconds} s.\n`,
    '| Work | Against | Median | Range | Medians |\n| - | - | - | - | - |',
    ...rows.map(tableRow),
    '\n',
  ]
  const page = readFileSync(PAGE, 'utf8').replace(RESULTS, () => results.join('\n'))
  writeFileSync(PAGE, await format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE }))
  writeFileSync('docs/reference/performance.svg', drawChart(rows.filter((row) => row.isThroughput)))
}

function drawChart(rows: Row[]): string {
  const [width, left, top, step] = [860, 430, 44, 26]
  const bottom = top + rows.length * step
  const scale = (width - left - 60) / Math.max(1, ...rows.map((row) => row.result.high))
  const x = (value: number): number => Math.round(left + value * scale)
  const bars = rows.map(({ work, against, result: { median, low, high } }, index) => {
    const y = top + index * step
    return [
      `<text x="${left - 10}" y="${y + 13}" text-anchor="end">${`${work} / ${against}`.replaceAll('`', '')}</text>`,
      `<rect x="${left}" y="${y}" width="${x(median) - left}" height="18" fill="${median >= 1 ? '#2f7fc1' : '#9db4c7'}"/>`,
      `<path d="M${x(low)} ${y + 9}H${x(high)}" stroke="#222"/>`,
      `<text x="${x(Math.max(high, 1)) + 6}" y="${y + 13}">${figure(median)}×</text>`,
    ].join('')
  })
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${bottom + 24}" font-family="sans-serif" font-size="12">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    '<text x="12" y="24" font-size="14" font-weight="bold">Requests per second, as a ratio: the median and the range of the rounds</text>',
    ...bars,
    `<path d="M${x(1)} ${top - 6}V${bottom}" stroke="#222" stroke-dasharray="3"/>`,
    `<text x="${x(1)}" y="${bottom + 14}" text-anchor="middle">equal</text>`,
    '</svg>\n',
  ].join('\n')
}
