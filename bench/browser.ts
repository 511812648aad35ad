// Calls from a page. Chromium runs with no debugger attached, which would halve the speed of its sockets.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { createServer, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { pathToFileURL } from 'node:url'
import { parseArgs } from 'node:util'
import { build } from 'esbuild'
import type { Order } from './browser-page.js'
import { CASES } from './cases.js'
import { type Measured, quantile } from './load.js'
import { role } from './race.js'
import { releaseFolder } from './release.js'
import { machine, spread, table, whole } from './report.js'

const PEERS = ['socket.io', 'birpc', 'capnweb', 'orpc']
const { values } = parseArgs({
  options: {
    only: { type: 'string', default: ['kitemesh', 'release', ...PEERS, 'bare'].join() },
    case: { type: 'string', default: 'direct' },
    rounds: { type: 'string', default: '5' },
    /** Of the Node processes, as in main.ts. */
    heap: { type: 'string' },
  },
})
const names = values.only.split(',')
if (values.heap) process.env.APPLICATION_MB = values.heap

const { outputFiles } = await build({
  entryPoints: ['bench/browser-page.ts'],
  bundle: true,
  format: 'esm',
  write: false,
})
const files: Record<string, string | Buffer | undefined> = {
  '/': '<script type="module" src="/page.js"></script>',
  '/page.js': outputFiles[0]?.text,
  '/kitemesh.js': readFileSync('dist/browser/browser.js'),
  '/release.js': names.includes('release') ? readFileSync(`${releaseFolder()}/dist/browser/browser.js`) : '',
}
const http = createServer(async (request, response) => {
  const type = request.url === '/' ? 'text/html' : 'text/javascript'
  if (request.method === 'POST') http.emit('report', await json(request), response)
  else response.setHeader('Content-Type', type).end(files[String(request.url)])
})
await once(http.listen(0, '127.0.0.1'), 'listening')

const { findProgram } = await import(pathToFileURL('test/support/programs.mjs').href)
const profile = mkdtempSync(join(tmpdir(), 'kitemesh-'))
const flags = [
  '--headless',
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
]
if (process.getuid?.() === 0) flags.push('--no-sandbox')
const page = `http://127.0.0.1:${(http.address() as AddressInfo).port}/`
const browser = spawn(findProgram('chromium'), [...flags, `--user-data-dir=${profile}`, page], { stdio: 'ignore' })
process.on('exit', () => browser.kill())

let [, waiting] = (await once(http, 'report')) as [null, ServerResponse]

async function inPage(order: Order): Promise<number> {
  waiting.end(JSON.stringify(order))
  const [report, next] = (await once(http, 'report')) as [Measured & { error?: string }, ServerResponse]
  waiting = next
  if (report.error) throw new Error(`${order.name}: ${report.error}`)
  return report.perSecond
}

async function team(name: string, relayed: boolean) {
  const children = [role(`${name}-hub`), ...(relayed ? [role(`${name}-callee`)] : [])]
  const url = (await children[0]?.ask(relayed ? 'relay' : 'serve', name)) as string
  await children[1]?.ask('callee', name, url)
  return { name, url, children }
}

const cases = CASES.filter(({ name, sockets }) => sockets === 1 && new RegExp(values.case).test(name))
const rows = [['calls/s from Chromium (spread)', ...names, 'to the best peer']]
const teams = new Map<boolean, Awaited<ReturnType<typeof team>>[]>()
for (const { name: title, relayed, payload, inFlight } of cases) {
  const entrants = teams.get(relayed) ?? (await Promise.all(names.map((name) => team(name, relayed))))
  teams.set(relayed, entrants)
  const rounds = new Map(names.map((name): [string, number[]] => [name, []]))
  for (let round = -1; round < Number(values.rounds); round++)
    for (const { name, url } of round % 2 ? entrants : entrants.toReversed()) {
      const perSecond = await inPage({ name, url, relayed, payload, inFlight, ms: 1000 })
      if (round >= 0) rounds.get(name)?.push(perSecond)
    }
  const median = (name: string): number => quantile(rounds.get(name) ?? [0], 0.5)
  rows.push([
    title,
    ...names.map((name) => `${whole(median(name))} (${spread(rounds.get(name) ?? [])})`),
    (median('kitemesh') / Math.max(...PEERS.map(median))).toFixed(2),
  ])
}
console.log(`${machine()}; median of ${values.rounds} rounds of 1000 ms\n\n${table(rows)}`)

browser.kill()
await once(browser, 'exit')
for (const { children } of [...teams.values()].flat()) for (const child of children) await child.end()
http.close().closeAllConnections()
// Chromium's children still write for a moment, and rmSync does not list a folder again when it retries.
await rm(profile, { recursive: true, force: true, maxRetries: 10 })
