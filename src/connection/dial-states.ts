// The states of a dialler, and every way from one to another.

export type DialState = 'idle' | 'connecting' | 'open' | 'suspect' | 'reconnecting' | 'leaving' | 'moving' | 'holding'

export type DialEvent =
  | 'start'
  | 'stop'
  /** An attempt has brought a link. */
  | 'linked'
  /** The link has closed, or has been given up. */
  | 'lost'
  /** The heartbeat suspects the link, or no longer does. */
  | 'silent'
  | 'answered'
  /** The other end is shutting down, and refuses new calls or still takes them. */
  | 'leave'
  | 'move'
  | 'hold'

interface State {
  readonly hasLink?: true
  /** Whether new calls go out. Otherwise they wait. */
  readonly sends?: true
  /** Whether it makes attempts. */
  readonly dials?: true
  readonly on: Partial<Record<DialEvent, DialState>>
}

const DIALLING = { linked: 'open', hold: 'holding', stop: 'idle' } as const
const LINKED = { ...DIALLING, lost: 'reconnecting' } as const

export const DIAL_STATES: Record<DialState, State> = {
  idle: { on: { start: 'connecting', stop: 'idle' } },
  /** It has had no link since it started. */
  connecting: { dials: true, on: DIALLING },
  open: { hasLink: true, sends: true, on: { ...LINKED, silent: 'suspect', leave: 'leaving', move: 'moving' } },
  /** The link is silent. It drops nothing, and keeps whichever answers first: that link, or a new one. */
  suspect: { hasLink: true, dials: true, on: { ...LINKED, answered: 'open' } },
  reconnecting: { dials: true, on: DIALLING },
  /** The other end refuses new calls, so they wait a moment for its successor. */
  leaving: { hasLink: true, dials: true, on: { ...LINKED, move: 'moving' } },
  /** It looks for the other end's successor, and uses the old link until it has found one. */
  moving: { hasLink: true, sends: true, dials: true, on: LINKED },
  /** The link finishes the calls that it has, and new ones wait for the next. */
  holding: { hasLink: true, on: LINKED },
}
