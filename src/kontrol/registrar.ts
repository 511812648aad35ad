import type { Connection } from '../connection/connection.js'
import type { Extension } from '../server/extension.js'
import { type Identity, sameHolder } from '../wire/description.js'
import { KiteError, refusal } from '../wire/error.js'
import { pack } from '../wire/packed.js'
import { namesWeight } from '../wire/weight.js'
import type { Access, Asker } from './access.js'
import type { Registry } from './registry.js'

/** How long the holder of an id has to show that it is alive, when another kite of its user asks for the id. */
const PROBE_TIMEOUT = 1000

/** What a kite has registered by a call, beyond what its handshake said. */
interface Address {
  url: string | undefined
  methods: readonly string[] | undefined
}

/** Keeps the registry in step with the kites connected here: who holds each id, and who is listed. */
export class Registrar implements Extension {
  readonly #holders = new Map<string, Connection>()
  readonly #addresses = new WeakMap<Connection, Address & { bytes: number }>()

  constructor(
    readonly registry: Registry,
    readonly access: Access,
    /** A router lists every kite that dials it. Kontrol alone lists those that give an address. */
    readonly listsAll: boolean,
  ) {}

  holderOf(id: string): Connection | undefined {
    return this.#holders.get(id)
  }

  /** Gives the connection its id, or throws. A caller with no identity, where one is demanded, holds none. */
  async admit(connection: Connection): Promise<void> {
    const { info, identity } = connection
    if (this.access.guarded && !identity) return
    if (identity) checkStampable(identity)
    if (this.listsAll && !connection.standing.unlisted) await this.#mayRegister(connection)
    for (;;) {
      const holder = this.#holders.get(info.id)
      if (holder === connection) return
      if (holder && (await this.#yields(holder, connection))) continue
      if (this.#holders.get(info.id) !== holder) continue
      const owner = holder ?? this.registry.entries.get(info.id)
      if (owner && !sameHolder(owner.identity, identity)) throw taken(info.id)
      if (!holder) break
      if (await isAlive(holder)) throw taken(info.id)
      this.#oust(holder, refusal('disconnect', 'Another kite has taken over this id'))
    }
    if (connection.state !== 'ended') this.#holders.set(info.id, connection)
  }

  /** Throws unless a kite with no connection may be listed under its id. */
  async admitUnconnected(asker: Asker): Promise<void> {
    const { id } = asker.info
    await this.#mayRegister(asker)
    const holder = this.#holders.get(id)
    if (holder) await this.#yields(holder, asker)
    const owner = this.registry.entries.get(id)
    if (this.#holders.has(id) || (owner && !sameHolder(owner.identity, asker.identity))) throw taken(id)
  }

  async register(connection: Connection, address: Address): Promise<void> {
    await this.#mayRegister(connection)
    if (this.#holders.get(connection.info.id) !== connection) await this.admit(connection)
    this.#addresses.set(connection, { ...address, bytes: namesWeight(address.methods ?? []) })
    connection.standing.governor?.grew(this.heldFor(connection))
    this.linked(connection)
  }

  heldFor(connection: Connection): number {
    return this.#addresses.get(connection)?.bytes ?? 0
  }

  async recheck(connection: Connection): Promise<void> {
    if (this.access.hook && this.#lists(connection))
      await this.#mayRegister(connection).catch((error) => connection.close(error))
  }

  linked(connection: Connection): void {
    const { info, identity } = connection
    const address = this.#addresses.get(connection)
    if (connection.state !== 'linked' || this.#holders.get(info.id) !== connection) return
    if (!this.#lists(connection)) return
    const methods = address?.methods ?? connection.remoteMethods
    this.registry.put({ info, identity, methods, url: address?.url, listed: !connection.draining, owner: connection })
  }

  changed(connection: Connection): void {
    this.linked(connection)
  }

  /** A kite is dropped as soon as its link is, and is listed again if it resumes. Its id is kept for it meanwhile. */
  suspended(connection: Connection): void {
    this.registry.remove(connection.info.id, connection)
  }

  ended(connection: Connection): void {
    this.suspended(connection)
    if (this.#holders.get(connection.info.id) === connection) this.#holders.delete(connection.info.id)
  }

  #lists(connection: Connection): boolean {
    return this.#addresses.has(connection) || (this.listsAll && !connection.standing.unlisted)
  }

  /** One who may not register keeps no id from one who may. Returns true if the holder has been put out. */
  async #yields(holder: Connection, newcomer: Asker): Promise<boolean> {
    if (!this.access.hook || this.#lists(holder)) return false
    const [holderMay, newcomerMay] = await Promise.all(
      [holder, newcomer].map((asker) => this.access.allows('register', asker, asker.info)),
    )
    if (holderMay || !newcomerMay) return false
    this.#oust(holder, taken(holder.info.id))
    return true
  }

  #oust(holder: Connection, reason: KiteError): void {
    holder.close(reason)
    this.ended(holder)
  }

  async #mayRegister(asker: Asker): Promise<void> {
    if (!(await this.access.allows('register', asker, asker.info)))
      throw refusal('permissionDenied', `The kite "${asker.info.name}" may not register here`)
  }
}

const taken = (id: string): KiteError => refusal('permissionDenied', `The id "${id}" belongs to another kite`)

/** A holder whose link is half-open must not keep a restarted process out. Any answer shows life, an error too. */
async function isAlive(holder: Connection): Promise<boolean> {
  if (holder.state !== 'linked') return false
  return holder.call('kite.ping', [], { timeout: PROBE_TIMEOUT }).then(
    () => true,
    (error) => error instanceof KiteError && !error.isLocal,
  )
}

/** Throws unless the identity can be stamped on a circuit: it names a user, and is small, plain data. */
export function checkStampable(identity: Identity): void {
  let size = Infinity
  try {
    size = pack(identity).length
  } catch {}
  if (typeof identity.username !== 'string' || size > 16_384)
    throw refusal('authenticationError', 'The auth function must return plain data of up to 16 KiB, with a username')
}
