// A relayed stream of 64 KiB chunks, beside the same chunks through the bare forwarder.
import { quantile } from './load.js'
import { Child } from './process.js'
import { machine, spreadTable } from './report.js'
import type { StreamCommands } from './stream-role.js'

const CHUNKS = 8192
const TARGET = 0.7

async function team(bare: boolean) {
  const start = (name: string): Child<StreamCommands> =>
    new Child(new URL('stream-role.js', import.meta.url), `${bare ? 'bare' : 'kitemesh'}-${name}`)
  const [relay, source, reader] = [start('relay'), start('source'), start('reader')]
  const url = await relay.ask('relay', bare)
  await source.ask('source', bare, url)
  await reader.ask('reader', bare, url)
  return { reader, children: [reader, source, relay], rounds: [] as number[] }
}

const [ours, bare] = [await team(false), await team(true)]
for (let round = -1; round < 7; round++)
  for (const { reader, rounds } of [ours, bare]) {
    const speed = await reader.ask('read', CHUNKS)
    if (round >= 0) rounds.push(speed)
  }
for (const child of [...ours.children, ...bare.children]) await child.end()

const share = quantile(ours.rounds, 0.5) / quantile(bare.rounds, 0.5)
console.log(
  `${machine()}\n\n${spreadTable('512 MiB, relayed', 'MB/s', { kitemesh: ours.rounds, 'bare forwarder': bare.rounds })}`,
)
console.log(`${Math.round(share * 100)}%, target ${TARGET * 100}% ${share >= TARGET ? 'met' : 'MISSED'}`)
