import { type Command, Option } from 'commander'
import type { Kite } from '../kite/api.js'
import { type ClientFlags, dialling, interruption, type Library, withCredentials, withKite } from './context.js'
import { durationIn, wholeNumber } from './input.js'
import { ProgressBar, print, printJson, UsageError } from './output.js'

interface BenchFlags extends ClientFlags {
  duration: number
  inFlight: number
  size?: number
}

/** Latencies that are kept. Once there are this many, every other one is dropped and half as many are taken. */
const MAX_SAMPLES = 100_000
const WARM_UP = 0.2

async function measure(
  caller: Kite,
  callee: string,
  { duration, inFlight, size }: BenchFlags,
): Promise<Record<string, number>> {
  const peer = caller.peer(callee)
  const bytes = size === undefined ? undefined : Buffer.alloc(size, 1)
  const [bar, signal] = [new ProgressBar(), interruption()]
  const begun = performance.now()
  const counted = begun + duration * WARM_UP
  let latencies: number[] = []
  let [calls, stride, now] = [0, 1, begun]
  const lane = async (): Promise<void> => {
    for (let n = 0; now < counted + duration && !signal.aborted; n++) {
      const sent = performance.now()
      const answer = await peer.tell('kite.echo', [bytes ?? n])
      if (bytes ? answer.length !== size : answer !== n) throw new Error('A call got a wrong answer')
      now = performance.now()
      if (now < counted || ++calls % stride || latencies.push(now - sent) < MAX_SAMPLES) continue
      latencies = latencies.filter((_, at) => at % 2)
      stride *= 2
    }
  }
  const rate = (): number => Math.round((calls * 1000) / (now - counted)) || 0
  const ticker = setInterval(
    () => bar.show(now - begun, counted + duration - begun, calls ? `${rate()} calls/s` : 'warming up'),
    100,
  )
  await Promise.all(Array.from({ length: inFlight }, lane)).finally(() => {
    clearInterval(ticker)
    bar.clear()
  })
  latencies.sort((a, b) => a - b)
  const [p50 = 0, p99 = 0] = [0.5, 0.99].map((share) =>
    Number((latencies[Math.floor(latencies.length * share)] ?? 0).toFixed(3)),
  )
  return { calls, inFlight, callsPerSecond: rate(), p50, p99 }
}

export function addBench(program: Command, library: Library): void {
  withCredentials(
    program
      .command('bench')
      .description('measure a running router, with a caller and a callee in this process')
      .argument('<url>'),
  )
    .addOption(new Option('--duration <time>', 'how long to measure').argParser(durationIn('s')).default(5000, '5s'))
    .option('--in-flight <calls>', 'calls at once', wholeNumber, 256)
    .option('--size <bytes>', 'send this many bytes, instead of a number', wholeNumber)
    .action((url: string, given: BenchFlags) => {
      const flags = { ...given, url }
      if (!flags.inFlight || !flags.duration) throw new UsageError('--in-flight and --duration must be above 0')
      return withKite(library, flags, async (caller) => {
        const callee = new library.Kite({ ...dialling(flags), name: 'kitemesh-bench' })
        const result = await callee
          .ready()
          .then(() => measure(caller, callee.id, flags))
          .finally(() => callee.close())
        if (flags.json) printJson(result)
        else
          print(
            `${result.callsPerSecond?.toLocaleString('en')} calls/s with ${result.inFlight} in flight: p50 ${result.p50} ms, p99 ${result.p99} ms`,
          )
      })
    })
}
