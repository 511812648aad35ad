import { type Link, MAX_LINK_MESSAGE } from '../link/link.js'
import { type Circuit, Circuits, KITE_BATCHING } from '../session/circuits.js'
import { Trunk } from '../session/trunk.js'
import { after, noop, type Timer } from '../util/time.js'

/** One try at a direct connection. */
interface Direct {
  readonly link: Link
  /** Takes what the other end's `signal` gave. May throw. */
  signal(data: Record<string, unknown>): void
}

interface AttemptOptions {
  readonly initiator: boolean
  /** Milliseconds in which it must connect. */
  readonly timeout: number
  /** Whether it lets the process exit. */
  readonly unref: boolean
}

/** Makes direct connections. May throw. */
export type Connector = (terms: AttemptOptions, signal: (data: unknown) => void, connected: () => void) => Direct

interface AttemptListener {
  signal(data: unknown): void
  connected(): void
  incoming(circuit: Circuit): void
  failed(cause: unknown): void
}

/** Sessions on one direct connection: one each way, and room for those that are being replaced. */
const MAX_CIRCUITS = 64
/** What the other end may signal in one attempt: a description, and its candidates. simple-peer would keep any number. */
const MAX_SIGNALS = 256
const MAX_SIGNAL_LENGTH = 64 * 1024

/** A direct connection from its first signal to its end, and the circuits on it. */
export class Attempt {
  state: 'connecting' | 'connected' | 'over' = 'connecting'
  readonly circuits: Circuits
  readonly #direct: Direct
  readonly #listener: AttemptListener
  readonly #timer: Timer
  #signals = 0

  constructor(connector: Connector, terms: AttemptOptions, listener: AttemptListener) {
    const { initiator, timeout, unref } = terms
    this.#listener = listener
    this.#direct = connector(
      terms,
      (data) => this.state !== 'over' && listener.signal(data),
      () => {
        if (this.state !== 'connecting') return
        clearTimeout(this.#timer)
        this.state = 'connected'
        listener.connected()
      },
    )
    this.#timer = after(timeout, () => this.fail(new Error(`ICE did not finish within ${timeout} ms`)), unref)
    const { link } = this.#direct
    const trunk = new Trunk(link, KITE_BATCHING)
    link.limit?.(MAX_LINK_MESSAGE)
    this.circuits = new Circuits(trunk, {
      name: link.name,
      firstId: initiator ? 1 : 2,
      limit: MAX_CIRCUITS,
      incoming: listener.incoming,
    })
    trunk.start({ message: noop, drain: noop, close: (error) => this.fail(error ?? new Error('the channel closed')) })
  }

  signal(data: Record<string, unknown>): void {
    try {
      if (++this.#signals > MAX_SIGNALS) throw new Error('it sent too many signals')
      if (JSON.stringify(data).length > MAX_SIGNAL_LENGTH) throw new Error('it sent too large a signal')
      if (this.state !== 'over') this.#direct.signal(data)
    } catch (error) {
      this.fail(error)
    }
  }

  fail(cause: unknown): void {
    if (this.state === 'over') return
    this.close('dead')
    this.#listener.failed(cause)
  }

  close(fault?: 'dead'): void {
    this.state = 'over'
    clearTimeout(this.#timer)
    this.circuits.trunk.close(fault)
  }
}
