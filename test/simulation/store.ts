import { MemoryStore } from '../../src/stores/memory.js'
import { KiteError } from '../../src/wire/error.js'

const GIVE_UP_AFTER = 30_000

/** A store that outlives every router. Each reaches it over the bus, which may be away, and then loses what it tells. */
export class SimulatedStore {
  #data = new MemoryStore(1e9)

  constructor(clock, bus) {
    Object.assign(this, { clock, bus })
    this.#data.open({ history: { maxAge: Infinity } })
  }

  /** The `topics.store` of one router. */
  at(host) {
    const { clock, bus } = this
    const [data, waiting, onClose] = [this.#data, [], []]
    let closed = false
    const back = (task) => clock.after(host.delay, () => clock.deliver(host, () => closed || task()))
    const whenUp = (task) => closed || (bus.isAway(host) ? clock.after(100, () => whenUp(task), host) : task())
    const send = () => {
      for (const { request, resolve, reject, at } of waiting.splice(0))
        if (clock.now - at > GIVE_UP_AFTER) reject(new KiteError('The store is away', { type: 'disconnect' }))
        else if (!host.offline) clock.after(host.delay, () => request().then((answer) => back(() => resolve(answer))))
    }
    const ask = (request) =>
      new Promise((resolve, reject) => {
        onClose.push(reject)
        if (waiting.push({ request, resolve, reject, at: clock.now }) === 1) whenUp(send)
      })
    return {
      id: data.id,
      shared: true,
      open() {},
      append: (...given) => ask(() => data.append(...given)),
      read: (...given) => ask(() => data.read(...given)),
      clear: (topic) => ask(() => data.clear(topic)),
      watch: (topic, watcher) =>
        data.watch(topic, {
          entry: (...told) => back(() => (bus.isAway(host) ? whenUp(() => watcher.check()) : watcher.entry(...told))),
        }),
      async close() {
        closed = true
        for (const reject of onClose) reject(new KiteError('The router has closed', { type: 'timeout' }))
      },
    }
  }

  close() {
    return this.#data.close()
  }
}
