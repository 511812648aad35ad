import type { Waiting } from '../calls/waiting.js'
import type { KiteError } from '../wire/error.js'
import type { ReconnectOptions } from './backoff.js'
import type { Connection } from './connection.js'
import type { Handshake, HandshakeOptions } from './handshake.js'

/** What a dialler decides of a handshake. */
export type Redial = Pick<HandshakeOptions, 'serial' | 'resume' | 'dialler' | 'returning' | 'onAnswer'>

/** What differs between dialling a kite's own `url` and dialling a peer, and what each wants to hear. */
export interface DialPlan {
  readonly pauses?: ReconnectOptions
  /** How many addresses it dials in turn. Default 1. */
  readonly addresses?: number
  /** Whether an attempt may start beside one that hangs. */
  readonly hedges: boolean
  /** Whether each attempt gets its credentials afresh, so that one refusal is not final. */
  readonly freshCredentials?: boolean
  /** What is being dialled, for messages. */
  address(): string
  connect(redial: Redial): Handshake
  /** What keeps any attempt from dialling, such as a router that is away. */
  obstacle?(): string | undefined
  /** Whether to dial again when there is no session to resume. */
  persists(): boolean
  /** The least pause after this failure, in milliseconds, if no call waits. */
  idlePause?(cause: KiteError): number
  /** Whether work beyond the dialler's own connection waits for its link. */
  busy?(): boolean

  /** It has a new link. */
  opened?(connection: Connection): void
  /** Its link was silent, and has answered. */
  answered?(): void
  /** The other end is shutting down. */
  draining?(connection: Connection): void
  /**
   * It has a new session while the old one still has its link, and that is now the plan's to close. Without this hook a
   * new session means that the other end has restarted, and the old one ends at once.
   */
  replaced?(old: Connection, successor: Connection): void
  /** Called now and then while calls wait for a link that is late. It may take some of them elsewhere. */
  delayed?(waiting: Waiting): void
  /** It has logged in as another user than before. The calls that waited have failed. */
  userChanged?(error: KiteError): void
  lost?(error: KiteError, retrying: boolean): void
  /** The first attempt of an outage failed, and others will follow. */
  failing?(error: KiteError): void
  /** The dialler has stopped trying. `gaveUp` is false when it was told to, or had no reason to go on. */
  stopped?(error: KiteError, gaveUp: boolean): void
}
