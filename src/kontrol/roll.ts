import { call } from '../peer/caller.js'
import type { Channel } from '../peer/channel.js'
import type { HostObserver } from '../peer/host.js'
import { type Identity, sameHolder } from '../wire/description.js'
import { KiteError, refusal } from '../wire/error.js'
import { pack } from '../wire/packed.js'
import type { Access } from './access.js'
import type { Registry } from './registry.js'

/** How long the holder of an id has to show that it is alive, when another kite of its user asks for the id. */
const PROBE_TIMEOUT = 1000

/** What a kite has registered by a call, beyond what its handshake said. */
interface Address {
  url: string | undefined
  methods: readonly string[] | undefined
}

/** Keeps the registry in step with the kites connected here: who holds each id, and who is listed. */
export class Roll implements HostObserver {
  readonly #holders = new Map<string, Channel>()
  readonly #addresses = new WeakMap<Channel, Address>()

  constructor(
    readonly registry: Registry,
    readonly access: Access,
    /** A router lists every kite that dials it. Kontrol alone lists those that give an address. */
    readonly listsAll: boolean,
  ) {}

  holderOf(id: string): Channel | undefined {
    return this.#holders.get(id)
  }

  /** Gives the channel its id, or throws. A caller with no identity, where one is demanded, holds none. */
  async admit(channel: Channel): Promise<void> {
    const { info, identity } = channel
    if (this.access.guarded && !identity) return
    if (identity) checkStampable(identity)
    if (this.listsAll && !channel.unlisted) await this.#mayRegister(channel)
    const taken = refusal.bind(null, 'permissionDenied', `The id "${info.id}" belongs to another kite`)
    for (;;) {
      const holder = this.#holders.get(info.id)
      const owner = holder ?? this.registry.entries.get(info.id)
      if (holder === channel) return
      if (owner && !sameHolder(owner.identity, identity)) throw taken()
      if (!holder) break
      if (await isAlive(holder)) throw taken()
      holder.close(refusal('disconnect', 'Another kite has taken over this id'))
      this.ended(holder)
    }
    if (channel.state !== 'ended') this.#holders.set(info.id, channel)
  }

  async register(channel: Channel, address: Address): Promise<void> {
    await this.#mayRegister(channel)
    if (this.#holders.get(channel.info.id) !== channel) await this.admit(channel)
    this.#addresses.set(channel, address)
    this.linked(channel)
  }

  linked(channel: Channel): void {
    const { info, identity } = channel
    const address = this.#addresses.get(channel)
    if (channel.state !== 'linked' || this.#holders.get(info.id) !== channel) return
    if (!address && (channel.unlisted || !this.listsAll)) return
    const methods = address?.methods ?? channel.methods
    this.registry.put({ info, identity, methods, url: address?.url, listed: !channel.draining, owner: channel })
  }

  changed(channel: Channel): void {
    this.linked(channel)
  }

  /** A kite is dropped as soon as its link is, and is listed again if it resumes. Its id is kept for it meanwhile. */
  suspended(channel: Channel): void {
    this.registry.remove(channel.info.id, channel)
  }

  ended(channel: Channel): void {
    this.suspended(channel)
    if (this.#holders.get(channel.info.id) === channel) this.#holders.delete(channel.info.id)
  }

  async #mayRegister(channel: Channel): Promise<void> {
    if (!(await this.access.allows('register', channel, channel.info)))
      throw refusal('permissionDenied', `The kite "${channel.info.name}" may not register here`)
  }
}

/** A holder whose link is half-open must not keep a restarted process out. Any answer shows life, an error too. */
async function isAlive(holder: Channel): Promise<boolean> {
  if (holder.state !== 'linked') return false
  return call(holder.host, holder, 'kite.ping', [], { timeout: PROBE_TIMEOUT }).then(
    () => true,
    (error) => error instanceof KiteError && !error.isLocal,
  )
}

/** Throws unless the identity can be stamped on a circuit: it names a user, and is small, plain data. */
function checkStampable(identity: Identity): void {
  let size = Infinity
  try {
    size = pack(identity).length
  } catch {}
  if (typeof identity.username !== 'string' || size > 16_384)
    throw refusal('authenticationError', 'The auth function must return plain data of up to 16 KiB, with a username')
}
