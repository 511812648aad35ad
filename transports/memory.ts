import { HIGH_WATER, type Link, type LinkFault, type LinkReceiver } from '../src/link/link.js'
import { copy } from '../src/util/bytes.js'
import { nextTask, soon } from '../src/util/time.js'

/** Deliveries in a row before timers and I/O get a turn. Without one, two busy ends would starve the process. */
const BURST = 64

class MemoryLink implements Link {
  readonly name = 'memory'
  other = this
  #receiver: LinkReceiver | undefined
  #inbox: (Uint8Array | string)[] = []
  #inboxBytes = 0
  #state: 'open' | 'closing' | 'closed' = 'open'
  #scheduled = false
  #deliveries = 0

  start(receiver: LinkReceiver): void {
    this.#receiver = receiver
    this.#schedule()
  }

  send(message: Uint8Array | string): boolean {
    const { other } = this
    if (this.#state !== 'open') return false
    other.#inbox.push(typeof message === 'string' ? message : copy(message))
    other.#inboxBytes += message.length
    other.#schedule()
    return other.#inboxBytes < HIGH_WATER
  }

  close(_fault?: LinkFault): void {
    for (const end of [this, this.other]) {
      if (end.#state === 'open') end.#state = 'closing'
      end.#schedule()
    }
  }

  #schedule(): void {
    if (this.#scheduled) return
    this.#scheduled = true
    ;(++this.#deliveries % BURST ? soon : nextTask)(() => this.#deliver())
  }

  #deliver(): void {
    const receiver = this.#receiver
    this.#scheduled = false
    if (!receiver || this.#state === 'closed') return
    const wasFull = this.#inboxBytes >= HIGH_WATER
    this.#inboxBytes = 0
    for (const message of this.#inbox.splice(0)) receiver.message(message)
    if (this.#state === 'open') {
      if (wasFull) this.other.#receiver?.drain()
    } else if (!this.#inbox.length) {
      this.#state = 'closed'
      receiver.close()
    }
  }
}

/** Two ends of a link within this process. Give each to a kite as its `transport`, or to a listener's `accept`. */
export function memoryPair(): [Link, Link] {
  const near = new MemoryLink()
  const far = new MemoryLink()
  near.other = far
  far.other = near
  return [near, far]
}
