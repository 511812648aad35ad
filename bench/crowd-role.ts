import { setTimeout as pause } from 'node:timers/promises'
import { Kite, type KiteError, Router } from 'kitemesh'
import { obey, settledHeap } from './process.js'
import { numberer, TopicCheck, tallyOf } from './topic-check.js'

/** One kite in this many follows the topic. */
const SUBSCRIBERS = 11

const methods = { echo: (n: number) => n }
const kites: Kite[] = []
const checks: TopicCheck[] = []
const loops: Promise<void>[] = []
const calls = { made: 0, failed: {} as Record<string, number>, slowest: 0 }
let router: Router
let going = true
let lastOpen = 0

function everySecond(task: () => Promise<unknown>): void {
  const loop = async (): Promise<void> => {
    await pause(1000 * Math.random())
    while (going) await Promise.all([task(), pause(1000)])
  }
  loops.push(loop())
}

async function call(echo: (n: number) => Promise<number>): Promise<void> {
  const [n, started] = [++calls.made, performance.now()]
  const fault = await echo(n).then(
    (answer) => answer !== n && 'wrong',
    ({ type }: KiteError) => type,
  )
  if (fault) calls.failed[fault] = (calls.failed[fault] ?? 0) + 1
  calls.slowest = Math.max(calls.slowest, performance.now() - started)
}

const commands = {
  router(cluster: string | null, places: (string | number)[], heartbeat: number) {
    router = new Router({ cluster: cluster ?? undefined, heartbeat: heartbeat || undefined })
    return Promise.all(places.map((where) => router.listen(where)))
  },
  /** Each kite has an address of every router. It starts at `home` or, with none, at the router after its neighbour's. */
  async join(routers: string[][], home: number | null, prefix: string, count: number, heartbeat: number) {
    const add = async (): Promise<void> => {
      const n = kites.length
      const urls = routers.map((own) => own[Math.floor(n / routers.length) % own.length] as string)
      const first = urls.splice(home ?? n % urls.length, 1)
      const url = [...first, ...urls.sort(() => Math.random() - 0.5)]
      const kite = new Kite({ url, id: `${prefix}-${n}`, methods, heartbeat: heartbeat || undefined })
      kites.push(kite)
      await new Promise<void>((resolve) => kite.once('open', resolve))
      kite.on('open', () => {
        lastOpen = Date.now()
      })
    }
    await Promise.all(
      Array.from({ length: 50 }, async () => {
        while (kites.length < count) await add()
      }),
    )
  },
  async subscribe() {
    const followers = kites.filter((_, n) => n % SUBSCRIBERS === 0)
    for (const lines of await Promise.all(followers.map((kite) => kite.topic('news').subscribe())))
      checks.push(new TopicCheck(lines))
  },
  /** Every other kite calls its neighbour, which is on another router if there is one. */
  async work(prefix: string) {
    for (let n = 0; n + 1 < kites.length; n += 2) {
      const { remote } = (kites[n] as Kite).peer<typeof methods>(`${prefix}-${n + 1}`)
      await remote.echo(0)
      everySecond(() => call(remote.echo))
    }
    everySecond(numberer(kites[1] as Kite, 'news'))
  },
  standing: () => ({ away: kites.filter(({ state }) => state !== 'open').length, lastOpen }),
  heap: settledHeap,
  async stop() {
    going = false
    await Promise.all(loops)
    return { ...calls, topic: tallyOf(checks) }
  },
}

export type CrowdCommands = typeof commands

obey(commands)
