/** Why a link is being closed, when it is not an orderly goodbye. `dead`: do not wait for the other end. */
export type LinkFault = 'malformed' | 'tooLarge' | 'dead'

/** One whole message on a link. */
export type LinkMessage = Uint8Array | string

/** What a link reports to. It is never called from within `start`, `send` or `close`. */
export interface LinkReceiver {
  /** One whole message, now the receiver's to keep or change. Text may arrive as its UTF-8 bytes. */
  message(message: Uint8Array | string): void
  /** The link has room again after `send` returned false. */
  drain(): void
  /** The link has ended, whichever side ended it. Called once, and last. */
  close(error?: Error): void
  /** Bytes arrived, though no whole message for this receiver yet. Keeps a slow link from looking dead. */
  alive?(bytes?: number): void
}

/** Moves whole messages, in order, between two ends. This is all that a transport has to provide. */
export interface Link {
  /** Shown as `connection.transport`. */
  readonly name: string
  /** Called once, before anything is sent. The link may still be opening. */
  start(receiver: LinkReceiver): void
  /** Takes the message even when it returns false, which means: full, wait for `drain`. Never throws. */
  send(message: Uint8Array | string): boolean
  /** Ends the link. Without a fault, what was already sent is delivered first. `reason` is for a link that can pass one on. */
  close(fault?: LinkFault, reason?: string): void
  /** Sets the size above which an incoming message ends the link before it is buffered whole. */
  limit?(bytes: number): void
  /** @internal Bytes that wait in it: those not yet written, and the start of an incoming message. */
  readonly heldBytes?: number
  /** @internal Where the other end connected from, at a listener. */
  readonly peerAddress?: string
  /** @internal Stops, or goes on, reading from the network. Some messages may still come. */
  pause?(held: boolean): void
}

/** A link failed in a way that trying again is unlikely to mend, such as an untrusted certificate. */
export class LinkRefused extends Error {}

/** The name of the cap on one message on a link, as refusals give it. */
export const LINK_LIMIT = 'linkMessageBytes'

/** What came in passed one of a transport's caps, which is named as docs/limits.md has it. */
export class LinkOverflow extends Error {
  constructor(
    what: string,
    readonly limit: string,
  ) {
    super(`${what} (${limit})`)
  }
}

export const oversize = (limit: number): LinkOverflow =>
  new LinkOverflow(`a message is over the limit of ${limit} bytes`, LINK_LIMIT)

/** A link holds this many unsent bytes before it reports that it is full. */
export const HIGH_WATER = 1024 * 1024

/** Milliseconds that a closing link waits for the other end before it is destroyed. */
export const CLOSE_GRACE = 1000

/** The largest message of the native protocol on a link. Larger values travel in several. */
export const MAX_LINK_MESSAGE = 512 * 1024
