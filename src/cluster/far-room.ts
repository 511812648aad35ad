import { createHash } from 'node:crypto'
import type { Hub } from '../topics/hub.js'
import { owned } from '../topics/hub.js'
import type { LogCopy, LogEntry } from '../topics/log.js'
import type { MemberRecord } from '../topics/members.js'
import type { Room } from '../topics/room.js'
import { now } from '../util/time.js'
import type { GoneSources } from './gone-sources.js'

/** A topic's part of a NATS subject. It is a hash, since a topic's name may hold characters that a subject may not. */
export const addressOf = (topic: string): string =>
  `t${createHash('sha256').update(topic, 'utf16le').digest('hex').slice(0, 32)}`

/** What a router says of its own part in a topic, so that others notice what they have missed. */
export interface RoomReport {
  readonly source: string
  /** The number of its last message to the topic. With `quiet` it remembers none, and none can have had a higher. */
  readonly last: number
  readonly quiet?: boolean
  /** Rises with each change of its members. */
  readonly version: number
  readonly members?: Map<string, MemberRecord>
  /** How many entries it has, if it hears all that is published. */
  readonly kept?: number
  /** With `members`: the sources that have gone, how far it heard each, and how long ago that was. */
  readonly gone?: Map<string, [n: number, age: number]>
  /** The source that it last saw go, whatever the topic. */
  readonly lastGone?: string
}

/** A router's listening to one topic. */
interface Following {
  readonly ready: Promise<void>
  unlisten(): void
  /** The routers whose answers `ready` waits for. */
  readonly awaited: Set<string>
  settled: boolean
  wantsHistory: boolean
  /** The router that keeps the most history of this topic. */
  donor?: { router: string; kept: number }
  /** The router from which history is being fetched. */
  fetching?: string
  /** The `lastGone` of each router that has answered. */
  readonly lastGone: Set<string>
  readonly gone: GoneSources
}

/** The most history that one router hands another. */
const HISTORY_BYTES = 4 * 1024 * 1024

/** One topic, as this router shares it with the others. */
export class FarRoom {
  readonly address: string
  /** The number of the last message that was published here, or 0. */
  last = 0
  /** How many more reviews will repeat its report, after a change here. */
  reminders = 0
  /** Set while this router listens to the topic. */
  following: Following | undefined
  /** Its own members. One that is moving here from an older session counts twice. */
  readonly #members = new Map<string, { record: MemberRecord; count: number }>()
  #version = 0
  /** The version of each other router's members that is held here. */
  readonly #versions = new Map<string, number>()

  constructor(
    readonly room: Room,
    readonly hub: Hub,
  ) {
    this.address = addressOf(room.name)
  }

  report(whole: boolean): RoomReport {
    const { source } = this.hub
    const members = whole ? new Map([...this.#members].map(([key, { record }]) => [key, record])) : undefined
    const last = this.last || (this.room.log.heads.get(source) as number)
    const { first, end } = this.room.log
    return {
      source,
      last,
      quiet: !this.last,
      version: this.#version,
      members,
      kept: this.following?.settled ? end - first : undefined,
      gone: whole ? this.following?.gone.report() : undefined,
    }
  }

  /** Its times are how long ago, as routers share no clock. */
  history(): LogCopy {
    const { floors, entries } = this.room.log.copy(HISTORY_BYTES)
    return { floors, entries: entries.map((entry) => ({ ...entry, at: now() - entry.at })) }
  }

  adopt({ floors, entries }: LogCopy): void {
    const own = ({ source, n, from, bytes, at }: LogEntry): LogEntry => ({
      source,
      n,
      from: from && owned(from),
      bytes: bytes && owned(bytes),
      at: now() - at,
    })
    this.hub.adopt(this.room, { floors, entries: entries.map(own) })
  }

  /** Gives the new version, if that has changed who is here. */
  present(key: string, record: MemberRecord | undefined): number | undefined {
    const known = this.#members.get(key)
    if (known) known.count += record ? 1 : -1
    else if (record) this.#members.set(key, { record, count: 1 })
    if (known && !known.count) this.#members.delete(key)
    return this.#members.get(key) === known ? undefined : ++this.#version
  }

  /** Takes a message of another router. `before` is the number of its previous one to this topic, or 0. */
  message(entry: LogEntry, before: number): void {
    this.reached(entry.source, before)
    if (entry.n > this.#head(entry.source)) this.hub.append(this.room, entry)
  }

  /** These two return false when changes of that router's members have been missed. */
  member(source: string, version: number, key: string, record: MemberRecord | undefined): boolean {
    const next = version === (this.#versions.get(source) ?? 0) + 1
    if (next) this.#versions.set(source, version)
    if (next) this.room.members.set(source, key, record)
    return next
  }

  heard({ source, last, quiet, version, members }: RoomReport): boolean {
    // Since this router has been listening, a router that remembers nothing has published nothing.
    this.reached(source, quiet && this.following?.settled ? 0 : last)
    if (members) this.#replace(source, version, members)
    return version === (this.#versions.get(source) ?? 0)
  }

  /** Another router is gone, and its members with it. */
  parted(source: string): void {
    this.#replace(source, 0, new Map())
    this.#versions.delete(source)
  }

  /**
   * Stops listening, and forgets other routers' members and sources: missed messages of theirs could no longer be detected.
   */
  unfollow(): void {
    this.following?.unlisten()
    this.following = undefined
    for (const source of [...this.#versions.keys()]) this.parted(source)
    for (const source of [...this.room.log.heads.keys()]) if (source !== this.hub.source) this.room.forget(source)
  }

  /** Gives every subscriber a gap, also one that comes back later, unless it has had this one. */
  doubt(source: string, n: number): void {
    if (!this.following) return
    this.following.gone.note(source)
    this.reached(source, n)
  }

  /** That source has got this far. What is not here of it is a gap. */
  reached(source: string, n: number): void {
    this.room.log.meet(source)
    if (n > this.#head(source)) this.hub.append(this.room, { source, n, at: now() })
  }

  #replace(source: string, version: number, members: Map<string, MemberRecord>): void {
    this.#versions.set(source, version)
    this.room.members.replace(source, members)
  }

  #head(source: string): number {
    return this.room.log.heads.get(source) ?? 0
  }
}
