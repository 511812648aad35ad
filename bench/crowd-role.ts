import { setTimeout as pause } from 'node:timers/promises'
import { Kite, type KiteError, Router } from 'kitemesh'
import { obey, settledHeap } from './process.js'
import { numberer, TopicCheck, tallyOf } from './topic-check.js'

/** One kite in this many calls another every second, and one in this many follows the topic. */
const [CALLERS, SUBSCRIBERS] = [101, 11]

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
  router(cluster: string | null, where: string | number) {
    router = new Router({ cluster: cluster ?? undefined })
    return router.listen(where)
  },
  /** Each kite has all the addresses, and starts at another. */
  async join(urls: string[], prefix: string, count: number) {
    const add = async (): Promise<void> => {
      const n = kites.length
      const others = urls.filter((_, at) => at !== n % urls.length).sort(() => Math.random() - 0.5)
      const kite = new Kite({ url: [urls[n % urls.length] as string, ...others], id: `${prefix}-${n}`, methods })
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
  async work(partners: string, publishes: boolean) {
    for (const [n, kite] of kites.entries()) {
      if (n % SUBSCRIBERS === 0) checks.push(new TopicCheck(await kite.topic('news').subscribe()))
      if (n % CALLERS) continue
      const { remote } = kite.peer<typeof methods>(`${partners}-${(n + 1) % kites.length}`)
      await remote.echo(0)
      everySecond(() => call(remote.echo))
    }
    if (publishes) everySecond(numberer(kites[1] as Kite, 'news'))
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
