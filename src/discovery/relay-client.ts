import type { Connection } from '../connection/connection.js'
import type { Handshake, HandshakeOptions } from '../connection/handshake.js'
import { NativeConnection } from '../connection/native-connection.js'
import type { Settings } from '../connection/settings.js'
import type { Uplink } from '../connection/uplink.js'
import { type Circuit, Circuits } from '../session/circuits.js'
import { sameHolder } from '../wire/description.js'
import { refusal } from '../wire/error.js'
import { notDialable } from '../wire/registry.js'
import { readStamp, type Stamp } from '../wire/stamp.js'

/** With an `instance`, the circuit leads to that running instance of the kite even while it drains. */
export type Destination = { to: string; instance?: string }

/** How a handshake on a circuit learns who is at the other end, and its connection goes on doing so. */
export type Introduction = Pick<HandshakeOptions, 'stamp' | 'onLogin'>

/** A kite's circuits through its router. It follows the uplink from link to link. */
export class RelayClient {
  readonly #uplink: Uplink
  #circuits: Circuits | undefined

  constructor(uplink: Uplink, settings: Pick<Settings, 'limits'>, incoming: (circuit: Circuit) => void) {
    this.#uplink = uplink
    // Nothing is read from a new link before this event.
    uplink.on('open', (connection) => {
      if (!(connection instanceof NativeConnection) || !connection.trunk) return
      // Close the circuits through the previous router. Their sessions resume through the new one.
      for (const circuit of [...(this.#circuits?.table.values() ?? [])]) circuit.close()
      const limit = settings.limits.circuits
      this.#circuits = new Circuits(connection.trunk, { name: 'relay', firstId: 1, limit, incoming })
    })
  }

  /** Opens a circuit once the router is there, unless the attempt has been stopped by then. */
  async open(destination: Destination, handshake: Pick<Handshake, 'check'>): Promise<Circuit> {
    const router = await this.#uplink.whenOpen()
    // A plain kontrol lists only kites that have an address, so a listing without one means that `dialable` withheld it.
    if (router.traits.role === 'kontrol') throw notDialable()
    if (!(router instanceof NativeConnection) || router.traits.role !== 'router' || !this.#circuits)
      throw refusal('peerNotFound', 'it has no address, and there is no router')
    handshake.check()
    return this.#circuits.open(destination)
  }

  introduction(circuit: () => Circuit): Introduction {
    const stamp = (): Stamp => {
      const { kite, identity } = readStamp(circuit().stamp)
      return { kite, identity: this.#uplink.trusted ? identity : undefined }
    }
    const onLogin = ({ login }: Connection): void => {
      const follow = (): void => {
        const { identity } = stamp()
        if (sameHolder(identity, login.identity)) login.record(identity)
      }
      circuit().onStamp = follow
      follow()
    }
    return { stamp, onLogin }
  }
}
