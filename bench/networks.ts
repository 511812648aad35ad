// Slow and far links, through a shaping proxy before the caller. Ours are relayed, and the peers' direct.

import { setTimeout as pause } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { quantile } from './load.js'
import type { Library, Load, NetworksCommands } from './networks-role.js'
import { Child } from './process.js'
import { machine, table, whole } from './report.js'
import type { Path } from './shaper.js'

const { values } = parseArgs({ options: { only: { type: 'string' }, case: { type: 'string' } } })
const LIBRARIES: Library[] = ['kitemesh', 'capnweb', 'socket.io']
const TIMEOUT = 10_000
const FAST: Path = { roundTrip: 50, rate: 1_000_000 }
const SLOW: Path = { roundTrip: 50, rate: 125_000 }
const FAR: Path = { roundTrip: 200 }

type Role = Child<NetworksCommands>
type Measure = (client: Role, moved: () => Promise<number>, path: Path) => Promise<{ text: string; value: number }>

/** Everything in a process of its own. */
async function rig<Result>(
  library: Library,
  path: Path,
  run: (url: string, client: Role, callees: Role) => Promise<Result>,
) {
  const children = ['server', 'callees', 'shaper', 'client'].map(
    (label) => new Child<NetworksCommands>(new URL('networks-role.js', import.meta.url), label),
  )
  const [server, callees, shaper, client] = children as [Role, Role, Role, Role]
  const url = await server.ask('serve', library)
  if (library === 'kitemesh') await callees.ask('callees', url)
  return run(await shaper.ask('shape', url, path), client, callees).finally(() =>
    Promise.all(children.map((child) => child.end(process.env.PROFILE ? undefined : 'SIGKILL'))),
  )
}

const smallCall: Measure = async (client, moved, { rate = 0 }) => {
  await pause(2000)
  const [started, before] = [performance.now(), await moved()]
  const times = await client.ask('pings', 8000, TIMEOUT)
  const share = ((await moved()) - before) / ((rate * (performance.now() - started)) / 1000)
  const [median, worst] = [quantile(times, 0.5), Math.max(...times)]
  const time = median < TIMEOUT ? `${whole(median)} ms (worst ${whole(worst)})` : 'timeout'
  return { text: `${time}, ${whole(100 * share)}% of the link`, value: share < 0.85 ? Infinity : median }
}

const firstSixSeconds =
  (unit: string, per: number): Measure =>
  async (_, moved) => {
    await pause(6000)
    const value = (await moved()) / 6 / per
    return { text: `${whole(value)}${unit}`, value: -value }
  }

/** A target is met by a value at or under it, so rates are negated. */
const CASES: [name: string, Path, Load, Measure, target: number, libraries: number][] = [
  ['8 Mbit/s, 50 ms: a small call beside a download', FAST, { kind: 'bytes' }, smallCall, 200, 3],
  ['The same, to another kite', FAST, { kind: 'bytes', apart: true }, smallCall, 200, 1],
  ['The same, beside eight downloads', FAST, { kind: 'bytes', streams: 8 }, smallCall, 200, 1],
  ['The same, beside an upload', FAST, { kind: 'bytes', upload: true }, smallCall, 200, 1],
  ['1 Mbit/s, 50 ms: a small call beside a download', SLOW, { kind: 'bytes' }, smallCall, 1000, 3],
  ['200 ms: a byte stream, over its first 6 s', FAR, { kind: 'bytes' }, firstSixSeconds(' MB/s', 1e6), -50, 3],
  ['200 ms: a stream of numbers', FAR, { kind: 'numbers' }, firstSixSeconds('/s', 1), -50_000, 2],
]

const rows = [['Case', ...LIBRARIES, 'Target']]
const verdict = (value: number, target: number): string =>
  `${whole(Math.abs(target))} ${value <= target ? 'met' : 'MISSED'}`
const wanted = (name: string): boolean => new RegExp(values.case ?? '').test(name)

for (const [name, path, load, measure, target, count] of CASES.filter(([name]) => wanted(name))) {
  const results = []
  for (const library of LIBRARIES.slice(0, count).filter((each) => values.only?.includes(each) ?? true))
    results.push(
      await rig(library, path, async (url, client, callees) => {
        await client.ask('start', library, url, load)
        return measure(client, () => (load.upload ? callees : client).ask('moved'), path)
      }),
    )
  const texts = results.map(({ text }) => text)
  rows.push([name, ...LIBRARIES.map((_, at) => texts[at] ?? ''), verdict(results[0]?.value ?? Infinity, target)])
}

if (wanted('Round trips')) {
  const path = { roundTrip: 400 }
  const times = await rig('kitemesh', path, (url, client) => client.ask('firstCalls', url))
  const names = ['from new Kite to a relayed result', 'of the first call to a new peer']
  for (const [at, target] of [5, 3].entries()) {
    const trips = (times[at] as number) / path.roundTrip
    rows.push([`Round trips ${names[at]}`, trips.toFixed(1), '', '', verdict(Math.round(trips), target)])
  }
}

console.log(`${machine()}\n\n${table(rows)}`)
