/** How long after an outage a kite may still be dialling. */
const REDIAL = 2000

/** What one kite publishes to a topic, and what it hears there. */
export class Chatter {
  /** Each message that was acknowledged, and when it was handed over. */
  taken = []
  /** Each that failed, with its error and the time of that. */
  failed = []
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
        (error) => this.failed.push({ ...message, error, until: clock.now }),
      )
      await clock.sleep(random(3) ? random(1500) : random(10), this.host)
    }
  }

  stop() {
    this.#stopped = true
  }
}

/**
 * Once all is quiet: all heard each acknowledged message once and in one order, and agree on who is there. A gap, or a
 * publish that fails outside an outage, needs a store that dies with its router.
 */
export function* checkTopics(chatters, counts) {
  const labelsOf = (heard) => heard.map(({ by, n }) => `${n} of ${by}`)
  for (const { world, host, heard, gaps, failed, error, subscription } of chatters) {
    const [last, labels] = [new Map(), labelsOf(heard)]
    const taken = chatters.flatMap((each) => each.taken)
    if (error) yield `topic: ${host.name} lost its subscription to ${error.message}`
    if (new Set(labels).size < labels.length) yield `topic double: ${host.name} heard a message twice`
    if (world.store && gaps.length) yield `topic gap: ${host.name} had one at ${gaps[0]}`
    if (world.store && String(labels) !== String(labelsOf(chatters[0].heard)))
      yield `topic order: ${host.name} heard other messages than ${chatters[0].host.name}, or in another order`
    for (const { by, n } of heard.filter(({ by, n }) => taken.some((each) => each.by === by && each.n === n))) {
      if (n <= last.get(by)) yield `topic order: ${host.name} heard ${n} of ${by} after ${last.get(by)}`
      last.set(by, n)
    }
    for (const { by, n, at } of taken) {
      const arrived = labels.includes(`${n} of ${by}`)
      counts.messages = (counts.messages ?? 0) + Number(arrived)
      if (!arrived && !gaps.some((time) => time > at)) yield `topic loss: ${host.name} missed ${n} of ${by}, in silence`
    }
    for (const { n, at, until, error } of failed) {
      const inOutage = world.outages.some(({ from, to }) => from <= until && to >= at - REDIAL)
      if (!inOutage || (world.store && error.type !== 'timeout'))
        yield `publish failed: ${n} of ${host.name}, from ${at} to ${until}: ${error.message}`
      if (!error.mayHaveRun && labels.includes(`${n} of ${host.name}`))
        yield `publish: ${n} of ${host.name} was stored after all`
    }
    const members = subscription.members.map(({ presence }) => presence).sort()
    if (String(members) !== String(chatters.map((each) => each.host.name).sort()))
      yield `presence: ${host.name} has ${members}`
  }
}
