// Ours alone: relayed over TCP, upgraded to WebRTC, from Chromium, and the time to a first result.
import { readFileSync } from 'node:fs'
import { Kite } from 'kitemesh'
import { chromium } from 'playwright-core'
import { CASES } from './cases.js'
import { quantile } from './load.js'
import { race, role } from './race.js'
import { machine, table, whole } from './report.js'

const { findProgram } = await import(new URL('../../test/support/programs.mjs', import.meta.url).href)
const cases = CASES.filter(({ relayed, sockets, payload }) => relayed && sockets === 1 && payload !== 'record')
const ways = {
  WebSocket: 'kitemesh',
  TCP: '../variants/tcp',
  ...(process.env.KITEMESH_ISOLATED && { WebRTC: '../variants/webrtc' }),
}
const rows = Object.keys(ways).map((way) => [`Node, ${way}`])

for (const test of cases) {
  const results = await race(
    test,
    Object.values(ways).map((name) => ({ name, kind: 'ours' })),
    { warmUp: 1000, round: 1000, rounds: 3 },
    () => {},
  )
  for (const [at, name] of Object.values(ways).entries())
    rows[at]?.push(whole(results.find((result) => result.name === name)?.perSecond ?? 0))
}

const [hub, callee] = [role('router'), role('callee')]
const url = (await hub.ask('relay', 'kitemesh')) as string
await callee.ask('callee', 'kitemesh', url)

/** Runs in the tab, so it uses nothing from outside itself. */
async function inTab({ url, payload, inFlight }: { url: string; payload: string; inFlight: number }): Promise<number> {
  const kite: Kite = new (Reflect.get(globalThis, 'kitemesh').Kite)(url)
  const { remote } = kite.peer({ name: 'echo' })
  const bytes = new Uint8Array(65536)
  const started = performance.now()
  let calls = 0
  const lane = async (): Promise<void> => {
    while (calls % 16 || performance.now() - started < 1000) {
      const n = calls++
      const right =
        payload === 'bytes' ? (await remote.echo(bytes)).length === bytes.length : (await remote.echo(n)) === n
      if (!right) throw new Error('A wrong answer')
    }
  }
  await Promise.all(Array.from({ length: inFlight }, lane))
  const perSecond = (calls * 1000) / (performance.now() - started)
  await kite.close()
  return perSecond
}

const browser = await chromium.launch({
  executablePath: findProgram('chromium'),
  args: ['--disable-background-networking', '--disable-component-update'],
})
const tab = await browser.newPage()
await tab.goto(`${url.replace('ws', 'http')}/healthz`)
await tab.evaluate(`${readFileSync('dist/kitemesh.min.js', 'utf8')}\nglobalThis.kitemesh = kitemesh`)
const fromTab = ['Chromium, WebSocket']
for (const { payload, inFlight } of cases) {
  const rounds: number[] = []
  for (let round = 0; round < 4; round++) rounds.push(await tab.evaluate(inTab, { url, payload, inFlight }))
  fromTab.push(whole(quantile(rounds.slice(1), 0.5)))
}
await browser.close()

const firsts: number[] = []
for (let n = 0; n < 200; n++) {
  const started = performance.now()
  const kite = new Kite(url)
  await kite.peer({ name: 'echo' }).remote.echo(n)
  firsts.push(performance.now() - started)
  await kite.close()
}
await Promise.all([hub.end(), callee.end()])

console.log(`${machine()}\n`)
console.log(table([['calls/s', ...cases.map(({ name }) => name.replace('relayed, ', ''))], ...rows, fromTab]))
const ms = (value = 0): string => `${value.toFixed(1)} ms`
console.log(
  `\nFrom new Kite to the first relayed result: ${ms(firsts[0])} in a fresh process, then p50 ${ms(quantile(firsts, 0.5))}, p99 ${ms(quantile(firsts, 0.99))}`,
)
