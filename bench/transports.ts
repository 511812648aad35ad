// Ours alone: relayed over TCP, upgraded to WebRTC, and the time to a first result.
import { Kite } from 'kitemesh'
import { CASES } from './cases.js'
import { quantile } from './load.js'
import { race, role } from './race.js'
import { machine, table, whole } from './report.js'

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
console.log(table([['calls/s', ...cases.map(({ name }) => name.replace('relayed, ', ''))], ...rows]))
const ms = (value = 0): string => `${value.toFixed(1)} ms`
console.log(
  `\nFrom new Kite to the first relayed result: ${ms(firsts[0])} in a fresh process, then p50 ${ms(quantile(firsts, 0.5))}, p99 ${ms(quantile(firsts, 0.99))}`,
)
