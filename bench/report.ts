import { cpus, totalmem } from 'node:os'
import type { Case } from './cases.js'
import { quantile } from './load.js'
import type { Result } from './race.js'

export const whole = (value: number): string => Math.round(value).toLocaleString('en')

export const megabytes = (bytes: number): string => `${(bytes / 1e6).toFixed(1)} MB`

export const verdict = (met: boolean): string => (met ? 'met' : 'MISSED')

export const machine = (): string =>
  `${cpus().length} cores (${cpus()[0]?.model.trim()}), ${Math.round(totalmem() / 2 ** 30)} GiB, ${process.platform}, Node ${process.version}`

/** A Markdown table, aligned so that it reads in a terminal too. */
export function table(rows: string[][]): string {
  const [head = [], ...body] = rows
  const widths = head.map((_, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0)))
  const line = (row: string[]): string =>
    `| ${widths.map((width, column) => (row[column] ?? '')[column ? 'padStart' : 'padEnd'](width)).join(' | ')} |`
  return [
    line(head),
    line(widths.map((width, column) => (column ? ':' : '-').padStart(width, '-'))),
    ...body.map(line),
  ].join('\n')
}

export const spread = (rounds: number[]): string => `${whole(Math.min(...rounds))}–${whole(Math.max(...rounds))}`

/** The median and the spread of each contender's rounds. */
export const spreadTable = (title: string, unit: string, rounds: Record<string, number[]>): string =>
  table([
    [title, unit, 'spread'],
    ...Object.entries(rounds).map(([name, all]) => [name, whole(quantile(all, 0.5)), spread(all)]),
  ])

function verdictOf({ target, ofBare }: Case, results: Result[]): string {
  const [ours, bare] = ['kitemesh', 'bare'].map((wanted) => results.find(({ name }) => name === wanted))
  const judge = (ratio: number, of: string, wanted: number): string =>
    `. ${ratio.toFixed(2)}× ${of}, target ${wanted}× ${ratio >= wanted ? 'met' : 'MISSED'}`
  if (!ours) return ''
  return (
    (ours.ratio > 0 ? judge(ours.ratio, 'the best peer', target) : '') +
    (bare && ofBare ? judge(ours.perSecond / bare.perSecond, 'bare', ofBare) : '')
  )
}

export function caseTable(test: Case, results: Result[]): string {
  const rows = results.map((result) => [
    result.name,
    whole(result.perSecond),
    `${whole(result.slowest)}–${whole(result.fastest)}`,
    result.p50.toFixed(2),
    result.p99.toFixed(2),
    result.cpuPerCall.toFixed(1),
    whole(result.rss / 1e6),
    result.ratio > 0 ? result.ratio.toFixed(2) : '',
  ])
  const hub = test.relayed ? 'router' : 'server'
  return `${test.name}${verdictOf(test, results)}\n${table([['', 'calls/s', 'spread', 'p50 ms', 'p99 ms', `${hub} µs/call`, `${hub} MB`, 'ratio'], ...rows])}\n`
}

/** Shows a bar on a terminal, and a line at each tenth elsewhere. */
export function progress(total: number): { step(what: string): void; clear(): void } {
  const { stderr } = process
  let done = 0
  return {
    step(what) {
      const filled = Math.floor((++done * 20) / total)
      if (stderr.isTTY) stderr.write(`\r\x1b[K[${'#'.repeat(filled).padEnd(20, '.')}] ${what}`)
      else if (done % Math.ceil(total / 10) === 0) stderr.write(`${done} of ${total} rounds\n`)
    },
    clear: () => void (stderr.isTTY && stderr.write('\r\x1b[K')),
  }
}
