import { Request } from '../calls/request.js'
import type { Connection } from '../connection/connection.js'
import type { Access, Asker } from '../kontrol/access.js'
import { MultiMap } from '../util/multimap.js'
import { noop } from '../util/time.js'
import type { KiteInfo } from '../wire/description.js'
import { closedHere, refusal } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import { Weight } from '../wire/weight.js'

const EVENTS = ['node.added', 'node.removed', 'node.exec']
const MAX_HISTORY = 200
/** Events that wait for a turn or a slow `authorize` hook, for one subscriber. */
const MAX_BEHIND = 100_000

interface Exec {
  from: Asker
  to: Asker
  method: string
  time: number
}

const shown = ({ from, to, method, time }: Exec): object => ({ from: from.info.id, to: to.info.id, method, time })

/** Rope's subscriptions and history. Each kite hears only of kites that it may see. */
export class RopeEvents {
  readonly #subscribers = new Map<
    Connection,
    { scope: string | undefined; events: Set<string>; sent: Promise<void>; behind: number }
  >()
  /** The same, by the one tenant or user whose kites they can see, if there is only one. */
  readonly #byScope = new MultiMap<string | undefined, Connection>()
  readonly #history: Exec[] = []

  constructor(readonly access: Access) {}

  subscribe(connection: Connection, event: unknown): string {
    if (connection.lacks('rope.notify')) throw refusal('argumentError', 'A subscriber must offer rope.notify')
    const subscriber = this.#subscribers.get(connection) ?? {
      scope: this.access.scopeOf(connection),
      events: new Set(),
      sent: Promise.resolve(),
      behind: 0,
    }
    subscriber.events.add(checked(event))
    if (connection.state === 'ended') throw closedHere()
    this.#subscribers.set(connection, subscriber)
    this.#byScope.add(subscriber.scope, connection)
    return `Now subscribed to ${event}`
  }

  unsubscribe(connection: Connection, event: unknown): string {
    const name = checked(event)
    this.#subscribers.get(connection)?.events.delete(name)
    return `Now unsubscribed from ${name}`
  }

  ended(connection: Connection): void {
    this.#byScope.delete(this.#subscribers.get(connection)?.scope, connection)
    this.#subscribers.delete(connection)
  }

  heldFor(connection: Connection): number {
    return Weight.call * (this.#subscribers.get(connection)?.behind ?? 0)
  }

  node(event: 'node.added' | 'node.removed', { info, identity }: Asker): void {
    this.#publish([{ info, identity }], { event, kiteInfo: info, data: info })
  }

  exec(from: Asker, { info, identity }: Asker, method: string): void {
    const to = { info, identity }
    const exec = { from, to, method: method.slice(0, 256), time: Date.now() }
    this.#history.unshift(exec)
    this.#history.length = Math.min(this.#history.length, MAX_HISTORY)
    this.#publish([from, to], { event: 'node.exec', data: shown(exec) })
  }

  async history(asker: Asker, skip: number, limit: number): Promise<object[]> {
    const all = [...this.#history]
    const visible = await Promise.all(all.map(({ from, to }) => this.#sees(asker, [from, to])))
    return all
      .filter((_, at) => visible[at])
      .slice(skip, skip + limit)
      .map(shown)
  }

  async #sees(asker: Asker, kites: Asker[]): Promise<boolean> {
    return (await Promise.all(kites.map((kite) => this.access.allows('see', asker, kite)))).every(Boolean)
  }

  #publish(about: Asker[], notice: { event: string; kiteInfo?: KiteInfo; data: object }): void {
    const { tenants } = this.access
    const owned = about.find(({ identity }) => !tenants.isShared(identity))
    const concerned = owned
      ? [...this.#byScope.get(undefined), ...this.#byScope.get(tenants.groupOf(owned.identity))]
      : [...this.#subscribers.keys()]
    for (const connection of concerned) {
      const subscriber = this.#subscribers.get(connection)
      if (!subscriber?.events.has(notice.event)) continue
      if (++subscriber.behind > MAX_BEHIND)
        connection.close(pastLimit('watcherBacklog', 'The subscriber fell too far behind'))
      subscriber.sent = subscriber.sent.then(async () => {
        await connection.turns?.next()
        if (await this.#sees(connection, about).catch(noop))
          connection.send(new Request('rope.notify', [notice], 0, undefined, noop))
        subscriber.behind--
      })
    }
  }
}

function checked(event: unknown): string {
  if (EVENTS.includes(event as string)) return event as string
  throw refusal('argumentError', `The events are ${EVENTS.join(', ')}`)
}
