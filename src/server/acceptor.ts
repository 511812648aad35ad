import type { HandshakeOptions } from '../connection/handshake.js'
import type { Dial } from '../connection/handshaker.js'
import type { Endpoint } from '../kite/endpoint.js'
import type { Link } from '../link/link.js'
import { Rank } from '../wire/greeting.js'

const DEFAULT_MAX_CONNECTIONS = 100_000

type Policy = Pick<HandshakeOptions, 'guard' | 'present' | 'role' | 'admit'>

/** Runs the handshake on each link that reaches a listener, and counts those that are turned away. */
export class Acceptor {
  readonly #endpoint: Pick<Endpoint, 'settings' | 'handshaker' | 'connections'>
  readonly #options: HandshakeOptions
  readonly #maxConnections: number
  #refusals = 0

  constructor(
    endpoint: Pick<Endpoint, 'settings' | 'handshaker' | 'connections'>,
    policy: Policy,
    maxConnections = DEFAULT_MAX_CONNECTIONS,
  ) {
    this.#endpoint = endpoint
    this.#options = { ...policy, rank: Rank.listener, resumable: true }
    this.#maxConnections = maxConnections
  }

  get refusals(): number {
    return this.#refusals
  }

  accept(link: Link, special?: Partial<HandshakeOptions>): void {
    const { handshaker, connections } = this.#endpoint
    const take: Dial = (handshake) => {
      if (connections.state === 'closed') handshake.abort(new Error('the listener is closed'))
      if (connections.size + handshaker.size > this.#maxConnections)
        handshake.abort(new Error('there are too many connections (maxConnections)'))
      return link
    }
    const options = special ? { ...this.#options, ...special } : this.#options
    handshaker.start(take, options).outcome.catch((error) => this.refused(error))
  }

  refused(reason: unknown): void {
    this.#refusals++
    this.#endpoint.settings.log('notice', 'Refused a connection', reason)
  }
}
