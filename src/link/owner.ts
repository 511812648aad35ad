import type { Link, LinkReceiver } from './link.js'

/** Takes the reports of a link, as a `LinkReceiver` does. It is told which link, and may be a link itself. */
export interface LinkOwner {
  onMessage(message: Uint8Array | string, link: Link): void
  onAlive(bytes: number | undefined, link: Link): void
  onDrain(link: Link): void
  onClose(error: Error | undefined, link: Link): void
}

/** An eighth of the size of four closures, and each connection has several layers of links. */
class Forwarder implements LinkReceiver {
  constructor(
    readonly owner: LinkOwner,
    readonly link: Link,
  ) {}

  message(message: Uint8Array | string): void {
    this.owner.onMessage(message, this.link)
  }

  alive(bytes?: number): void {
    this.owner.onAlive(bytes, this.link)
  }

  drain(): void {
    this.owner.onDrain(this.link)
  }

  close(error?: Error): void {
    this.owner.onClose(error, this.link)
  }
}

const detachable = (owner: LinkOwner, link: Link): LinkReceiver => ({
  message: (message) => owner.onMessage(message, link),
  alive: (bytes) => owner.onAlive(bytes, link),
  drain: () => owner.onDrain(link),
  close: (error) => owner.onClose(error, link),
})

/** Starts a link. A user's may take the functions off its receiver, as in `socket.on('data', receiver.message)`. */
export function startFor(owner: LinkOwner, link: Link): void {
  link.start(link.callsMethods ? new Forwarder(owner, link) : detachable(owner, link))
}
