import { Request } from '../calls/request.js'
import type { Connection } from '../connection/connection.js'
import type { Access, Asker } from '../kontrol/access.js'
import { noop } from '../link/time.js'
import type { KiteInfo } from '../wire/description.js'
import { refusal } from '../wire/error.js'

const EVENTS = ['node.added', 'node.removed', 'node.exec']
const MAX_HISTORY = 200

interface Exec {
  from: KiteInfo
  to: KiteInfo
  method: string
  time: number
}

const shown = ({ from, to, method, time }: Exec): object => ({ from: from.id, to: to.id, method, time })

/** Rope's subscriptions and history. Each kite hears only of kites that it may see. */
export class RopeEvents {
  readonly #subscribers = new Map<Connection, { events: Set<string>; sent: Promise<void> }>()
  readonly #history: Exec[] = []

  constructor(readonly access: Access) {}

  subscribe(connection: Connection, event: unknown): string {
    if (connection.lacks('rope.notify')) throw refusal('argumentError', 'A subscriber must offer rope.notify')
    const subscriber = this.#subscribers.get(connection) ?? { events: new Set(), sent: Promise.resolve() }
    subscriber.events.add(checked(event))
    if (connection.state !== 'ended') this.#subscribers.set(connection, subscriber)
    return `Now subscribed to ${event}`
  }

  unsubscribe(connection: Connection, event: unknown): string {
    const name = checked(event)
    this.#subscribers.get(connection)?.events.delete(name)
    return `Now unsubscribed from ${name}`
  }

  ended(connection: Connection): void {
    this.#subscribers.delete(connection)
  }

  node(event: 'node.added' | 'node.removed', kiteInfo: KiteInfo): void {
    this.#publish([kiteInfo], { event, kiteInfo, data: kiteInfo })
  }

  exec(from: KiteInfo, to: KiteInfo, method: string): void {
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

  async #sees(asker: Asker, kites: KiteInfo[]): Promise<boolean> {
    return (await Promise.all(kites.map((kite) => this.access.allows('see', asker, kite)))).every(Boolean)
  }

  #publish(about: KiteInfo[], notice: { event: string; kiteInfo?: KiteInfo; data: object }): void {
    for (const [connection, subscriber] of this.#subscribers) {
      if (!subscriber.events.has(notice.event)) continue
      subscriber.sent = Promise.all([this.#sees(connection, about), subscriber.sent]).then(([allowed]) => {
        if (allowed) connection.send(new Request('rope.notify', [notice], 0, undefined, noop))
      })
    }
  }
}

function checked(event: unknown): string {
  if (EVENTS.includes(event as string)) return event as string
  throw refusal('argumentError', `The events are ${EVENTS.join(', ')}`)
}
