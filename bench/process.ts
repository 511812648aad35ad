import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { setTimeout as pause } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'

type Commands = Record<string, (...args: never[]) => unknown>

/** Called by a module that runs as a child: answers its parent's commands, and ends when the parent does. */
export function obey(commands: Commands): void {
  process.on('disconnect', () => process.exit())
  process.on('message', async ({ id, name, args }: { id: number; name: string; args: never[] }) => {
    try {
      process.send?.({ id, result: await commands[name]?.(...args) })
    } catch (error) {
      process.send?.({ id, error: (error as Error).stack ?? String(error) })
    }
  })
}

/** A module in a process of its own. PROFILE=folder makes each write a CPU profile there. */
export class Child<Offered extends Commands> {
  readonly process: ChildProcess
  readonly #waiting = new Map<number, { resolve(result: never): void; reject(error: Error): void }>()
  #lastId = 0

  constructor(module: URL | string, label = 'child', nodeOptions: string[] = []) {
    const profile = process.env.PROFILE
    const profiling = profile
      ? ['--cpu-prof', `--cpu-prof-dir=${profile}`, `--cpu-prof-name=${label.replace(/\W+/g, '-')}.cpuprofile`]
      : []
    // So that a run can give every process V8's flag for bulk traffic.
    const inherited = process.execArgv.filter((flag) => flag.startsWith('--heap-growing-percent'))
    const execArgv = ['--expose-gc', ...inherited, ...profiling, ...nodeOptions]
    this.process = fork(fileURLToPath(module), [], { execArgv })
    this.process.on('message', ({ id, result, error }: { id: number; result: never; error?: string }) => {
      if (error) this.#waiting.get(id)?.reject(new Error(error))
      else this.#waiting.get(id)?.resolve(result)
      this.#waiting.delete(id)
    })
    this.process.on('exit', () => {
      for (const { reject } of this.#waiting.values()) reject(new Error(`The ${label} process ended`))
    })
  }

  get pid(): number {
    return this.process.pid as number
  }

  ask<Name extends keyof Offered>(
    name: Name,
    ...args: Parameters<Offered[Name]>
  ): Promise<Awaited<ReturnType<Offered[Name]>>> {
    return new Promise((resolve, reject) => {
      this.#waiting.set(++this.#lastId, { resolve, reject })
      this.process.send({ id: this.#lastId, name, args }, (error) => error && reject(error))
    })
  }

  async end(signal?: 'SIGKILL'): Promise<void> {
    if (this.process.exitCode !== null || this.process.signalCode) return
    if (signal) this.process.kill(signal)
    else this.process.disconnect()
    await once(this.process, 'exit')
  }
}

/** CPU time in microseconds, and resident memory in bytes, now and at its peak. Linux only; NaN elsewhere. */
export function usageOf(pid: number): { cpu: number; rss: number; peak: number } {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'utf8')
    const bytes = (field: string): number => Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)?.[1]) * 1024
    const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').replace(/.*\) /, '').split(' ').slice(11, 13)
    return { cpu: (Number(user) + Number(system)) * 10_000, rss: bytes('VmRSS'), peak: bytes('VmHWM') }
  } catch {
    return { cpu: Number.NaN, rss: Number.NaN, peak: Number.NaN }
  }
}

/** How much of one core these processes take together, over the next `ms`. */
export async function cpuShare(pids: number[], ms: number): Promise<number> {
  const used = (): number => pids.reduce((sum, pid) => sum + usageOf(pid).cpu, 0)
  const [before, started] = [used(), performance.now()]
  await pause(ms)
  return (used() - before) / 1000 / (performance.now() - started)
}

export const contenderNames = (): string[] =>
  readdirSync(new URL('contenders', import.meta.url)).map((file) => file.replace(/\.js$/, ''))

/** This process's heap, after collections have had the time to free what they can. */
export async function settledHeap(): Promise<number> {
  for (let turn = 0; turn < 5; turn++) {
    globalThis.gc?.()
    await pause(100)
  }
  return process.memoryUsage().heapUsed
}
