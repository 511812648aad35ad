import type { Connection } from '../connection/connection.js'
import type { Handshake, HandshakeOptions } from '../connection/handshake.js'
import { NativeConnection } from '../connection/native.js'
import type { Settings } from '../connection/settings.js'
import type { Uplink } from '../connection/uplink.js'
import { type Circuit, Circuits } from '../session/circuits.js'
import { sameHolder } from '../wire/description.js'
import { refusal } from '../wire/error.js'
import { readStamp, type Stamp } from '../wire/stamp.js'

/** A kite's circuits through its router. It follows the uplink from link to link. */
export class RelayClient {
  readonly #uplink: Uplink
  readonly #settings: Pick<Settings, 'limits' | 'resumeWithin'>
  #circuits: Circuits | undefined
  #reopenedAt = -Infinity

  constructor(
    uplink: Uplink,
    settings: Pick<Settings, 'limits' | 'resumeWithin'>,
    incoming: (circuit: Circuit) => void,
  ) {
    this.#uplink = uplink
    this.#settings = settings
    // Nothing is read from a new link before this event.
    uplink.on('open', (connection) => {
      if (!(connection instanceof NativeConnection) || !connection.trunk) return
      if (this.#circuits) this.#reopenedAt = performance.now()
      const limit = settings.limits.circuits
      this.#circuits = new Circuits(connection.trunk, { name: 'relay', firstId: 1, limit, incoming })
    })
  }

  /** Whether the router is away, or back so recently that other kites may still be on their way to it. */
  get unsettled(): boolean {
    const { halted, linked } = this.#uplink
    return !halted && (!linked || performance.now() - this.#reopenedAt < this.#settings.resumeWithin)
  }

  /** Opens a circuit to a kite once the router is there, unless the attempt has been stopped by then. */
  async open(id: string, handshake: Pick<Handshake, 'check'>): Promise<Circuit> {
    const { standing } = await this.#uplink.whenOpen()
    if (standing.role !== 'router' || !this.#circuits)
      throw refusal('peerNotFound', 'it has no address, and there is no router')
    handshake.check()
    return this.#circuits.open({ to: id })
  }

  /** How a handshake on a circuit learns who is at the other end, and its connection goes on doing so. */
  introduction(circuit: () => Circuit): Pick<HandshakeOptions, 'stamp' | 'enrol'> {
    const stamp = (): Stamp => {
      const { kite, identity } = readStamp(circuit().stamp)
      return { kite, identity: this.#uplink.trusted ? identity : undefined }
    }
    const enrol = ({ login }: Connection): void => {
      const follow = (): void => {
        const { identity } = stamp()
        if (sameHolder(identity, login.identity)) login.record(identity)
      }
      circuit().onStamp = follow
      follow()
    }
    return { stamp, enrol }
  }
}
