// A relayed stream of 64 KiB chunks, beside the same chunks through the release and the bare forwarder.
import { parseArgs } from 'node:util'
import { quantile } from './load.js'
import { Child } from './process.js'
import { machine, spreadTable } from './report.js'
import type { Kind, StreamCommands } from './stream-role.js'

const CHUNKS = 8192
const TARGET = 0.7

const { values } = parseArgs({ options: { heap: { type: 'string' } } })
if (values.heap) process.env.APPLICATION_MB = values.heap

async function team(kind: Kind) {
  const start = (name: string): Child<StreamCommands> =>
    new Child(new URL('stream-role.js', import.meta.url), `${kind}-${name}`)
  const [relay, source, reader] = [start('relay'), start('source'), start('reader')]
  const url = await relay.ask('relay', kind)
  await source.ask('source', kind, url)
  await reader.ask('reader', kind, url)
  return { reader, children: [reader, source, relay], rounds: [] as number[] }
}

const [ours, release, bare] = [await team('kitemesh'), await team('release'), await team('bare')]
for (let round = -1; round < 7; round++)
  for (const { reader, rounds } of [ours, release, bare]) {
    const speed = await reader.ask('read', CHUNKS)
    if (round >= 0) rounds.push(speed)
  }
for (const child of [...ours.children, ...release.children, ...bare.children]) await child.end()

const share = quantile(ours.rounds, 0.5) / quantile(bare.rounds, 0.5)
console.log(
  `${machine()}\n\n${spreadTable('512 MiB, relayed', 'MB/s', { kitemesh: ours.rounds, release: release.rounds, 'bare forwarder': bare.rounds })}`,
)
console.log(`${Math.round(share * 100)}%, target ${TARGET * 100}% ${share >= TARGET ? 'met' : 'MISSED'}`)
