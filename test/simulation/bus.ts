/** NATS in memory: at most once, in each sender's order, and with nothing kept for a client that is away. */
export class SimulatedBus {
  #clients = new Set()

  constructor(clock) {
    this.clock = clock
  }

  /** The `broker` of one router's cluster. */
  brokerFor(host) {
    return (subjects, listener) => {
      const prefixes = new Set(subjects.map((subject) => subject.replaceAll('.*', '')))
      const client = {
        host,
        listener,
        connection: undefined,
        awayUntil: host.busAwayUntil ?? 0,
        hears: (subject) => prefixes.has(subject.split('.', 3).join('.')),
        connect: async () => {
          await this.clock.sleep(2, host)
          this.#join(client)
        },
        close: async () => {
          client.connection = undefined
          this.#clients.delete(client)
        },
      }
      this.#clients.add(client)
      return client
    }
  }

  isAway(host) {
    return [...this.#clients].some((client) => client.host === host && !client.connection)
  }

  /** Cuts a router off for a while. */
  drop(host, ms) {
    for (const client of this.#clients) {
      if (client.host !== host) continue
      client.awayUntil = Math.max(client.awayUntil, this.clock.now + ms)
      if (!client.connection) continue
      client.connection = undefined
      this.clock.after(0, () => this.#lose(client), host)
    }
  }

  #lose(client) {
    if (!this.#clients.has(client)) return
    client.listener.down()
    this.#join(client)
  }

  #join(client) {
    if (!this.#clients.has(client)) return
    if (client.awayUntil > this.clock.now)
      return this.clock.after(client.awayUntil - this.clock.now + 1, () => this.#join(client), client.host)
    const connection = {
      isClosed: () => false,
      flush: () => this.clock.sleep(2 * client.host.delay, client.host),
      publish: (subject, bytes) => {
        if (client.host.offline) return
        for (const other of this.#clients) {
          const theirs = other.connection
          if (other === client || !theirs || !other.hears(subject)) continue
          const copy = Buffer.from(bytes)
          const arrive = () =>
            other.connection === theirs && !other.host.offline && other.listener.message(subject, copy)
          this.clock.after(client.host.delay + other.host.delay, () => this.clock.deliver(other.host, arrive))
        }
      },
    }
    client.connection = connection
    client.listener.up()
  }
}
