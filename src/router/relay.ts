import { Connection } from '../connection/connection.js'
import { NativeConnection } from '../connection/native.js'
import type { Asker } from '../kontrol/access.js'
import type { KontrolServerParts } from '../kontrol/parts.js'
import type { Entry } from '../kontrol/registry.js'
import type { Extension } from '../server/extension.js'
import type { Pacing } from '../session/trunk.js'
import { type KiteInfo, toIdentity, toInfo } from '../wire/description.js'
import { asRefusal, isRecord, refusal } from '../wire/error.js'
import { circuitFrame, Op } from '../wire/frames.js'
import { overLimit } from '../wire/limits.js'
import { pack } from '../wire/packed.js'
import { Leg, Port, type Switchboard } from './port.js'

/** Frames that arrive from many sockets in one turn of the event loop, bound for one socket, share a write. */
export const ROUTER_PACING: Pacing = { schedule: setImmediate, alone: Infinity, eager: true }

/** Circuits from one kite to one other. A kite needs one; the cap keeps it from using up the other's `limits.circuits`. */
const MAX_PER_PAIR = 64

/** A live circuit, by its two kites. */
interface Crossing {
  readonly from: KiteInfo
  readonly to: KiteInfo
}

/** Identities expire by the clock of whoever verified them, so a stamp gives the time left. */
const stampOf = ({ info, identity }: Asker): object => ({
  kite: info,
  identity,
  expiresIn: identity?.expiresAt && identity.expiresAt - Date.now(),
})

type Parts = Pick<KontrolServerParts, 'settings' | 'connections' | 'registry' | 'access'>

/** Opens circuits between ports: finds the callee, asks whether the caller may, and tells each who the other is. */
export class Relay implements Switchboard, Extension {
  readonly bufferBytes: number
  readonly #parts: Parts
  readonly #crossings = new Set<Crossing>()
  readonly #ports = new Map<Connection, Port>()
  readonly #askers = new WeakMap<Port, Asker>()
  readonly #pairs = new Map<string, number>()
  /** Shared by all ports, so that a number is not used again when a port is replaced. */
  #lastId = 0
  #relayedBytes = 0
  #refusals = 0
  #farPort: (entry: Entry) => Port | undefined = () => undefined

  constructor(parts: Parts) {
    this.#parts = parts
    this.bufferBytes = parts.settings.limits.replayBytes
  }

  get crossings(): ReadonlySet<Crossing> {
    return this.#crossings
  }

  get relayedBytes(): number {
    return this.#relayedBytes
  }

  get refusals(): number {
    return this.#refusals
  }

  get bufferedBytes(): number {
    return [...this.#ports.values()].reduce((sum, port) => sum + port.trunk.excess + port.heldBytes, 0)
  }

  /** `find` gives the port for an entry that no kite here owns. */
  reachFar(find: (entry: Entry) => Port | undefined): void {
    this.#farPort = find
  }

  passed(bytes: number): void {
    this.#relayedBytes += bytes
  }

  busy(): boolean {
    return this.#crossings.size > 0
  }

  linked(connection: Connection): void {
    if (!(connection instanceof NativeConnection) || !connection.trunk) return
    const port = new Port(this, connection.trunk, false, 0)
    this.suspended(connection)
    this.#askers.set(port, connection)
    this.#ports.set(connection, port)
  }

  suspended(connection: Connection): void {
    this.#ports.get(connection)?.close()
    this.#ports.delete(connection)
  }

  ended(connection: Connection): void {
    this.suspended(connection)
  }

  open(leg: Leg, request: unknown): void {
    const refuse = (thrown: unknown): void => {
      this.#refusals++
      leg.close(asRefusal('invalidResponse', thrown))
    }
    try {
      const { to, kite, identity, expiresIn } = isRecord(request) ? request : ({} as Record<string, unknown>)
      const asker = this.#askers.get(leg.port) ?? { info: toInfo(kite), identity: toIdentity(identity, expiresIn) }
      const entry = this.#find(leg, to)
      const verdict = this.#parts.access.allows('call', asker, entry.info)
      const proceed = (allowed: boolean): void => {
        if (!allowed) throw refusal('permissionDenied', `The caller may not call "${entry.info.name}"`)
        if (this.#find(leg, to).info.username !== entry.info.username)
          throw refusal('peerNotFound', 'it is not registered')
        if (leg.isOpen) this.#connect(leg, asker, this.#find(leg, to))
      }
      if (typeof verdict === 'boolean') proceed(verdict)
      else verdict.then(proceed).catch(refuse)
    } catch (thrown) {
      refuse(thrown)
    }
  }

  #find({ port }: Leg, id: unknown): Entry {
    const entry = this.#parts.registry.entries.get(id as string)
    if (this.#parts.connections.state !== 'running') throw refusal('disconnect', 'the router is shutting down')
    if (!port.far && port.legs.size > this.#parts.settings.limits.circuits) throw tooMany()
    // A circuit crosses between routers once, or two that disagree would pass it back and forth.
    if (!entry || (port.far && !(entry.owner instanceof Connection)))
      throw refusal('peerNotFound', 'it is not registered')
    return entry
  }

  #connect(leg: Leg, asker: Asker, entry: Entry): void {
    const port = this.#ports.get(entry.owner as Connection) ?? this.#farPort(entry)
    if (!port) throw refusal('peerNotFound', 'it is out of reach')
    const pair = JSON.stringify([asker.info.id, asker.identity?.username, entry.info.id])
    const count = this.#pairs.get(pair) ?? 0
    if (count >= MAX_PER_PAIR || (!port.far && port.legs.size >= this.#parts.settings.limits.circuits)) throw tooMany()
    if (port.overloaded) throw refusal('requestLimitError', 'The other kite is not reading')

    do this.#lastId = (this.#lastId + 2) >>> 0
    while (port.legs.has(this.#lastId + port.parity))
    const other = new Leg(port, this.#lastId + port.parity)
    const crossing = { from: asker.info, to: entry.info }
    leg.other = other
    other.other = leg
    this.#pairs.set(pair, count + 1)
    this.#crossings.add(crossing)
    leg.onClose = () => {
      const left = (this.#pairs.get(pair) ?? 1) - 1
      if (left) this.#pairs.set(pair, left)
      else this.#pairs.delete(pair)
      this.#crossings.delete(crossing)
    }
    port.send(circuitFrame(Op.open, other.id, pack({ ...stampOf(asker), to: entry.info.id })))
    // The callee's own router vouches for it.
    if (!port.far)
      leg.port.send(
        circuitFrame(Op.opened, leg.id, pack(stampOf(entry.owner instanceof Connection ? entry.owner : entry))),
      )
    for (const frame of leg.takeHeld()) leg.port.pass(leg, frame)
  }
}

const tooMany = (): Error => overLimit('circuits', 'Too many circuits are open')
