/** What one kite publishes to a topic, and what it hears there. */
export class Chatter {
  /** Each message that a router took, and when it was handed over. */
  taken = []
  heard = []
  gaps = []
  #stopped = false

  constructor(world, host) {
    Object.assign(this, { world, host, topic: host.kite.topic('room') })
  }

  async subscribe() {
    await this.world.clock.sleep(0, this.host)
    this.subscription = await this.topic.subscribe({ presence: this.host.name })
    this.subscription.on('gap', () => this.gaps.push(this.world.clock.now))
    const read = async () => {
      for await (const { value } of this.subscription) this.heard.push(value)
    }
    read().catch((error) => Object.assign(this, { error }))
  }

  async talk() {
    const { clock, random } = this.world
    await clock.sleep(0, this.host)
    for (let n = 0; !this.#stopped; n++) {
      const message = { by: this.host.name, n, at: clock.now }
      this.topic.publish(message).then(
        () => this.taken.push(message),
        () => {},
      )
      await clock.sleep(random(3) ? random(1500) : random(10), this.host)
    }
  }

  stop() {
    this.#stopped = true
  }
}

/** Once all is quiet: each heard each message once and in order, or was told of a gap; and all agree on who is there. */
export function* checkTopics(chatters, counts) {
  for (const { host, heard, gaps, error, subscription } of chatters) {
    const last = new Map()
    if (error) yield `topic: ${host.name} lost its subscription to ${error.message}`
    for (const { by, n } of heard) {
      if (n <= last.get(by)) yield `topic order: ${host.name} heard ${n} of ${by} after ${last.get(by)}`
      last.set(by, n)
    }
    for (const { by, n, at } of chatters.flatMap(({ taken }) => taken)) {
      const arrived = heard.some((each) => each.by === by && each.n === n)
      counts.messages = (counts.messages ?? 0) + Number(arrived)
      if (!arrived && !gaps.some((time) => time > at)) yield `topic loss: ${host.name} missed ${n} of ${by}, in silence`
    }
    const members = subscription.members.map(({ presence }) => presence).sort()
    if (String(members) !== String(chatters.map((each) => each.host.name).sort()))
      yield `presence: ${host.name} has ${members}`
  }
}
