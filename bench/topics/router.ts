import { join } from 'node:path'
import { dataFolder } from '../data-folder.js'
import { startNats } from '../nats-server.js'
import { Child } from '../process.js'
import type { RouterCommands } from './router-role.js'

export const STORES = ['memory', 'sqlite', 'jetstream'] as const
export type StoreName = (typeof STORES)[number]

export interface RunningRouter {
  readonly child: Child<RouterCommands>
  readonly url: string
  readonly natsPid: number | undefined
  end(): Promise<void>
}

/** One router on its defaults, in a process of its own. JetStream is one nats-server, with its stream in files. */
export async function startRouter(store: StoreName): Promise<RunningRouter> {
  const child = new Child<RouterCommands>(new URL('router-role.js', import.meta.url), `${store}-router`)
  const nats = store === 'jetstream' ? await startNats() : undefined
  const file = store === 'sqlite' ? join(dataFolder(), 'topics.db') : undefined
  return {
    child,
    url: await child.ask('listen', { cluster: nats?.url, file }),
    natsPid: nats?.pid,
    async end() {
      await child.end()
      if (nats) process.kill(nats.pid, 'SIGKILL')
    },
  }
}
