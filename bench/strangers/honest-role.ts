import { Agent } from 'node:http'
import { Kite, type Peer } from 'kitemesh'
import { drive, quantile } from '../load.js'
import { obey } from '../process.js'
import { kiteKey, type Target } from './target.js'

/** Milliseconds between calls, and between newcomers. */
const CALL_EVERY = 10
const NEWCOMER_EVERY = 500

/** The strangers, the pair and the other newcomers all come from 127.0.0.1. */
const ELSEWHERE = new Agent({ localAddress: '127.0.0.2' })

const methods = { double: (n: number): number => 2 * n, echo: (value: unknown): unknown => value }

export interface Fared {
  calls: number
  /** The messages of the calls that failed. */
  failures: string[]
  p99: number
  max: number
  /** The longest that a newcomer took from its start to its first result. */
  newcomer: number
  /** The same for those who come from another address than the strangers. */
  elsewhere: number
  newcomerFailures: string[]
  elsewhereFailures: string[]
}

let dial: (name: string, agent?: Agent) => Kite
let callee: Peer<typeof methods>
let finish: () => Promise<Fared>

/** Runs a task at a fixed rate, whether or not earlier ones are done, and times each from when it should have begun. */
function atRate(
  every: number,
  task: (n: number) => Promise<void>,
): () => Promise<{ times: number[]; failures: string[] }> {
  const started = performance.now()
  const running: Promise<number>[] = []
  const failures: string[] = []
  const timed = async (n: number): Promise<number> => {
    await task(n).catch((error: Error) => failures.push(error.message))
    return performance.now() - (started + n * every)
  }
  const catchUp = (): void => {
    while (started + running.length * every <= performance.now()) running.push(timed(running.length))
  }
  const timer = setInterval(catchUp, Math.min(every, CALL_EVERY))
  return async () => {
    clearInterval(timer)
    catchUp()
    return { times: await Promise.all(running), failures }
  }
}

async function callOn(peer: Peer<typeof methods>, n: number): Promise<void> {
  if ((await peer.remote.double(n)) !== 2 * n) throw new Error('The result was wrong')
}

/** A kite that is told to try later dials again by itself, until its first call times out. */
async function arrive(n: number, agent?: Agent): Promise<void> {
  const kite = dial('newcomer', agent)
  await callOn(kite.peer({ name: 'callee' }), n).finally(() => void kite.close())
}

const commands = {
  async start({ ws: url }: Target, key: string) {
    dial = (name, agent) =>
      new Kite({ url, agent, name, methods, auth: kiteKey(key), logLevel: 'error' }).on('error', () => {})
    await dial('callee').ready()
    callee = dial('caller').peer({ name: 'callee' })
    await Promise.all([callOn(callee, 0), arrive(0)])
  },
  begin() {
    const [calls, newcomers] = [atRate(CALL_EVERY, (n) => callOn(callee, n)), atRate(NEWCOMER_EVERY, arrive)]
    const others = atRate(NEWCOMER_EVERY, (n) => arrive(n, ELSEWHERE))
    finish = async () => {
      const [{ times, failures }, arrivals, far] = await Promise.all([calls(), newcomers(), others()])
      return {
        calls: times.length,
        failures,
        p99: quantile(times, 0.99),
        max: quantile(times, 1),
        newcomer: quantile(arrivals.times, 1),
        elsewhere: quantile(far.times, 1),
        newcomerFailures: arrivals.failures,
        elsewhereFailures: far.failures,
      }
    }
  },
  finish: () => finish(),
  /** Keeps so many relayed calls in flight. Rejects if one fails. */
  heavy: (inFlight: number, ms: number) =>
    drive([(value) => callee.tell('echo', [value])], { payload: 'number', inFlight, ms }),
}

export type HonestCommands = typeof commands

obey(commands)
