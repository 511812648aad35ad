import { Router } from 'kitemesh'
import { obey, settledHeap } from '../process.js'

let router: Router

const commands = {
  async listen({ cluster, file }: { cluster?: string; file?: string }): Promise<string> {
    const store = file ? (await import('kitemesh/sqlite')).sqliteStore(file) : undefined
    router = new Router({ cluster, topics: { store } })
    return router.listen(0)
  },
  subscriptions: () => router.stats().subscriptions,
  heap: settledHeap,
}

export type RouterCommands = typeof commands

obey(commands)
