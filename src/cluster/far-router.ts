import { toIncarnation } from '../connection/incarnation.js'
import type { Registry } from '../kontrol/registry.js'
import type { LinkReceiver } from '../link/link.js'
import { Port, type PortOwner } from '../router/port.js'
import { ROUTER_BATCHING } from '../router/relay.js'
import { Trunk } from '../session/trunk.js'
import { noop } from '../util/time.js'
import { toIdentity, toInfo, toMethodNames } from '../wire/description.js'
import { pack } from '../wire/packed.js'
import type { Bus } from './bus.js'
import type { FarRechecks } from './rechecks.js'

/** Another router of the mesh: what this one knows of its kites, and the port to it. */
export class FarRouter {
  /** The version of its registry that this router holds. Undefined until a whole snapshot has come. */
  version: number | undefined
  /** The version of this router's registry that it has confirmed. */
  confirmed = -1
  /** Ticks since it was last heard. */
  silent = 0
  /** Whether changes of its registry are known to be missing here. */
  behind = false
  heardAt = performance.now()
  /** What it calls itself, for the operator. */
  name: string | undefined
  /** How long it keeps the session of a kite that is away. Older routers do not say. */
  resumeWithin: number | undefined
  /** The routers that it knew when it met this one. One that is itself new does not say, nor do older routers. */
  knows: unknown[] | undefined
  /** When it was last asked for a snapshot, so that it is not asked again while one is on its way. */
  #askedAt = -Infinity
  readonly #ids = new Set<string>()
  #snapshot: { version: number; next: number; unseen: Set<string> } | undefined
  #port: { port: Port; receiver: LinkReceiver } | undefined

  constructor(
    readonly id: string,
    readonly bus: Bus,
    readonly relay: PortOwner,
    readonly registry: Registry,
    readonly rechecks: FarRechecks,
  ) {}

  /** For the operator. */
  get label(): string {
    return this.name ?? this.id
  }

  get port(): Port {
    return this.#open().port
  }

  /** Takes what its beat says of itself. */
  beat({ fresh, name, resumeWithin, knows, rechecks, confirm }: Record<string, unknown>): void {
    if (fresh) this.closeCircuits()
    if (typeof name === 'string') this.name = name.slice(0, 512)
    if (typeof resumeWithin === 'number') this.resumeWithin = resumeWithin
    if (Array.isArray(knows)) this.knows = knows
    if (typeof rechecks === 'number') this.rechecks.heard(rechecks, confirm === true)
  }

  receiveFrames(bytes: Uint8Array): void {
    this.#open().receiver.message(bytes)
  }

  drain(): void {
    this.#port?.receiver.drain()
  }

  /** Closes every circuit to it. Their sessions resume over new ones. */
  closeCircuits(): void {
    this.#port?.receiver.close()
  }

  /** Applies the changes that lead to `version`. Returns false if some before them were missed. */
  applyChanges(version: number, records: unknown[]): boolean {
    if (this.version !== version - 1) return version <= Number(this.version)
    for (const record of records) this.#apply(record)
    this.version = version
    return true
  }

  /** Applies one part of a snapshot. With the last, kites that it did not name are dropped. */
  applySnapshot(version: number, part: number, last: boolean, records: unknown[]): void {
    if (part === 0) this.#snapshot = { version, next: 0, unseen: new Set(this.#ids) }
    const snapshot = this.#snapshot
    if (snapshot?.version !== version || snapshot.next++ !== part) {
      this.#snapshot = undefined
      return
    }
    for (const record of records) snapshot.unseen.delete(this.#apply(record))
    if (!last) return
    for (const id of snapshot.unseen) this.#apply(id)
    this.#snapshot = undefined
    this.version = version
    this.#askedAt = -Infinity
  }

  /** The ids of its kites. */
  get kites(): string[] {
    return [...this.#ids]
  }

  /** Answers news of its registry: confirms the version if asked to, or asks for a snapshot, at most once in `ms`. */
  answer(upToDate: boolean, confirm: boolean, ms: number): void {
    this.behind = !upToDate
    if (upToDate) {
      if (confirm) this.bus.send(this.id, 'talk', pack({ kind: 'have', version: this.version }))
    } else if (performance.now() - this.#askedAt > ms) {
      this.#askedAt = performance.now()
      this.bus.send(this.id, 'talk', pack({ kind: 'want' }))
    }
  }

  /** It has closed, or fallen silent. Its kites are expected at another router until this time. */
  left(awayUntil: number): void {
    this.closeCircuits()
    this.bus.forget(this.id)
    for (const id of this.#ids) {
      const claim = this.registry.claimOf(id, this)
      if (claim && !claim.awayUntil) this.registry.put({ ...claim, awayUntil })
    }
  }

  drop(): void {
    this.closeCircuits()
    for (const id of this.kites) this.#apply(id)
  }

  /** A record is an entry, or the id of one that is gone. */
  #apply(record: unknown): string {
    if (typeof record === 'string') {
      this.#ids.delete(record)
      this.registry.remove(record, this)
      return record
    }
    const { info, identity, methods, url, since, draining, away } = record as Record<string, unknown>
    const { instance, serial } = toIncarnation(record as Record<string, unknown>)
    const entry = {
      info: toInfo(info),
      identity: toIdentity(identity, undefined),
      methods: toMethodNames(methods),
      url: typeof url === 'string' ? url : undefined,
      draining: draining === true,
      awayUntil: typeof away === 'number' ? performance.now() + away : undefined,
      instance,
      serial,
      far: true,
      since: Number(since),
      owner: this,
    }
    this.#ids.add(entry.info.id)
    this.registry.put(entry)
    return entry.info.id
  }

  #open(): { port: Port; receiver: LinkReceiver } {
    if (this.#port && this.#port.port.trunk.state !== 'closed') return this.#port
    let receiver: LinkReceiver | undefined
    const start = (given: LinkReceiver): void => {
      receiver = given
    }
    const trunk = new Trunk(
      { name: 'nats', start, send: (bytes) => this.bus.send(this.id, 'frames', bytes as Uint8Array), close: noop },
      ROUTER_BATCHING,
    )
    trunk.start({ message: noop, drain: noop, close: noop })
    this.#port = {
      port: new Port(this.relay, trunk, 'router', Number(this.bus.id < this.id)),
      receiver: receiver as LinkReceiver,
    }
    return this.#port
  }
}
