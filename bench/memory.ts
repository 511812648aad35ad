// What a long stream and a million callbacks cost in memory, with a router, a callee and a caller as processes.
import type { MemoryCommands } from './memory-role.js'
import { Child, usageOf } from './process.js'
import { megabytes, table } from './report.js'

const GIB = 2 ** 30
const NAMES = ['router', 'callee', 'caller'] as const
type Trio = Record<(typeof NAMES)[number], Child<MemoryCommands>>

async function withTrio<Result>(run: (trio: Trio) => Promise<Result>): Promise<Result> {
  const start = (name: string) => [name, new Child(new URL('memory-role.js', import.meta.url), name)]
  const trio = Object.fromEntries(NAMES.map(start)) as Trio
  const url = await trio.router.ask('router')
  await trio.callee.ask('join', url, 'callee')
  await trio.caller.ask('join', url, 'caller')
  return run(trio).finally(() => Promise.all(NAMES.map((name) => trio[name].end())))
}

const stream = await withTrio(async (trio) => {
  const before = NAMES.map((name) => usageOf(trio[name].pid).rss)
  if ((await trio.caller.ask('readSlowly', GIB)) !== GIB) throw new Error('The stream came short')
  return NAMES.map((name, at) => usageOf(trio[name].pid).peak - (before[at] as number))
})

const callbacks = await withTrio(async (trio) => {
  const heaps = (): Promise<number[]> => Promise.all(NAMES.map((name) => trio[name].ask('heap')))
  const before = await heaps()
  if ((await trio.caller.ask('passCallbacks', 1_000_000)) !== 1_000_000) throw new Error('Some callbacks were lost')
  // Twice: the caller can let go only after the callee has.
  await heaps()
  return (await heaps()).map((after, at) => after - (before[at] as number))
})

const row = (name: string, growth: number[], target: number): string[] => [
  name,
  ...growth.map(megabytes),
  `${megabytes(target)} ${Math.max(...growth) < target ? 'met' : 'MISSED'}`,
]
console.log(
  table([
    ['growth', ...NAMES, 'target'],
    row('1 GiB to a slow reader: peak resident memory', stream, 100e6),
    row('1,000,000 calls with a new callback: heap afterwards', callbacks, 10e6),
  ]),
)
