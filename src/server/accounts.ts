import type { Connection, Governor } from '../connection/connection.js'
import type { Identity } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import type { Budget } from './budget.js'
import { Leftovers } from './leftovers.js'
import { MemoryCap, type MemoryHolder } from './memory-cap.js'
import type { MeteredLink } from './metered-link.js'
import { Share } from './share.js'
import { TurnClock } from './turn-clock.js'
import { Turns } from './turns.js'

/** What an idle connection takes of the heap. */
const CONNECTION_BYTES = 8 * 1024

/** A connection that has been let in, and whose it is. */
class Member implements MemoryHolder {
  readonly anonymous: boolean

  constructor(
    readonly owner: Connection,
    readonly share: Share,
    /** The one that it came by last. */
    public link: MeteredLink,
    readonly elsewhere: (connection: Connection) => number,
  ) {
    this.anonymous = !owner.identity
  }

  get heldBytes(): number {
    return CONNECTION_BYTES + this.owner.heldBytes + this.elsewhere(this.owner)
  }

  evict(reason: KiteError): void {
    this.owner.close(reason)
  }
}

/** What each user has of a listener: their connections, their share, and the memory that all of them hold together. */
export class Accounts implements Pick<Governor, 'grew' | 'objection' | 'turn' | 'nextTurn' | 'breathe'> {
  /** The shares of all who have not logged in: those who have sent no more than a login takes, and the rest. */
  readonly newcomers: TurnClock
  readonly strangers: Share
  /** The share of all HTTP requests, until their credentials have been checked. */
  readonly requests: TurnClock
  readonly turns = new Turns()
  readonly #budget: Budget
  readonly #elsewhere: (connection: Connection) => number
  readonly #refused: (reason: KiteError) => void
  readonly #shares = new Map<string | undefined, Share>()
  readonly #members = new Map<Connection, Member>()
  readonly #holders = new Set<MemoryHolder>()
  readonly #memory: MemoryCap
  readonly #leftovers: Leftovers

  /** `elsewhere` gives what a connection holds in the listener's extensions. */
  constructor(budget: Budget, elsewhere: (connection: Connection) => number, refused: (reason: KiteError) => void) {
    this.#budget = budget
    this.#elsewhere = elsewhere
    this.#refused = refused
    this.#memory = new MemoryCap(budget.maxBufferedBytes - budget.lobbyBytes, this.#holders, refused)
    this.#leftovers = new Leftovers({
      maxBufferedBytes: budget.maxBufferedBytes,
      live: () => this.#members.keys(),
      userOf: (connection) =>
        standsAlone(connection.identity, connection.guarded) ? connection : connection.identity?.username,
    })
    this.newcomers = new TurnClock(this.turns, 'guests')
    this.requests = new TurnClock(this.turns, 'guests')
    this.strangers = new Share(budget.perUser, this.turns)
  }

  get heldBytes(): number {
    return this.#memory.heldBytes + this.#leftovers.heldBytes
  }

  /** It lasts for as long as something is taken from it. All who show no credentials to a guard are one user. */
  shareFor(identity: Identity | undefined, guarded: boolean): Share {
    const name = identity?.username
    if (standsAlone(identity, guarded)) return new Share(this.#budget.perUser, this.turns)
    const share = this.#shares.get(name) ?? new Share(this.#budget.perUser, this.turns, () => this.#shares.delete(name))
    this.#shares.set(name, share)
    return share
  }

  shareOf(connection: Connection): Share {
    return this.#members.get(connection)?.share ?? this.strangers
  }

  /** Lets a connection in, unless it is in already, and gives its share. Throws if there is no room. */
  enrol(connection: Connection, link: MeteredLink): Share {
    const known = this.#members.get(connection)
    if (known) known.link = link
    // An older kite may call what is public first, and log in later.
    if (known && known.anonymous === !connection.identity) return known.share
    this.ended(connection)
    const share = this.shareFor(connection.identity, connection.guarded)
    share.take('connections')
    if (this.#members.size >= this.#budget.maxConnections && !this.#makeRoom(share)) {
      share.give('connections')
      throw tooManyConnections()
    }
    const member = new Member(connection, share, link, this.#elsewhere)
    this.#members.set(connection, member)
    this.hold(member)
    return share
  }

  ended(connection: Connection): void {
    this.shareOf(connection).hasten(connection)
    const member = this.#members.get(connection)
    if (!member) return
    this.#members.delete(connection)
    this.#holders.delete(member)
    member.share.give('connections')
    if (connection.gone) this.#leftovers.ended(connection)
  }

  /** Puts something under the cap on memory, until it is released. */
  hold(holder: MemoryHolder): void {
    this.#holders.add(holder)
    this.#memory.grew(holder.heldBytes)
  }

  release(holder: MemoryHolder): void {
    this.#holders.delete(holder)
  }

  grew(bytes: number): void {
    this.#memory.grew(bytes)
  }

  objection(connection: Connection, weight: number): KiteError | undefined {
    return this.#leftovers.objection(connection, weight)
  }

  turn(connection: Connection): Promise<void> | undefined {
    return this.shareOf(connection).turn()
  }

  breathe(connection: Connection): Promise<void> | undefined {
    return (this.#members.get(connection)?.link ?? this.strangers).breathe()
  }

  nextTurn(connection: Connection): Promise<void> {
    return this.shareOf(connection).nextTurn(connection)
  }

  /** A user who has more than half of all places gives up their newest to one who has fewer. */
  #makeRoom(newcomer: Share): boolean {
    const needed = Math.max(this.#members.size / 2, newcomer.connections)
    const crowd = [...this.#shares.values()].find(({ connections }) => connections > needed)
    const member = crowd && [...this.#members.values()].findLast(({ share }) => share === crowd)
    if (!member) return false
    const reason = tooManyConnections()
    this.#refused(reason)
    member.evict(reason)
    return true
  }
}

/** Whether there is no name to share an account by. */
const standsAlone = (identity: Identity | undefined, guarded: boolean): boolean =>
  !guarded || (!!identity && typeof identity.username !== 'string')

const tooManyConnections = (): KiteError => pastLimit('maxConnections', 'There are too many connections', 'disconnect')
