import { randomHex } from '../util/bytes.js'
import type { Timer } from '../util/time.js'
import { after, now } from '../util/time.js'
import { refusal, shuttingDown } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import type { Position } from './batch.js'
import { MAX_MESSAGE } from './batch.js'
import type { LogCopy, LogEntry } from './log.js'
import { TopicLog } from './log.js'
import type { MemberRecord } from './members.js'
import type { Later, TopicHistory } from './room.js'
import { Room } from './room.js'
import type { Feed } from './subscriber.js'

/** The topics of the other routers of a cluster. */
export interface FarTopics {
  /** Throws if no message may be taken now. */
  admit(): void
  /** Returns a promise to wait for just after this process has stalled, when its kites may have moved to other routers. */
  recovery(): Promise<void> | undefined
  /** Sends a message to the other routers. Calls `then` when their earlier messages have arrived here, or after a timeout. */
  publish(room: Room, entry: LogEntry, then: () => void): void
  /** Resolves when this router hears all that is published to the room, and knows who is in it. For a subscriber that is `returning` it fetches the history too. */
  follow(room: Room, returning: boolean): Promise<void>
  present(room: Room, key: string, record: MemberRecord | undefined): void
  /** Called now and then for each room, and with `gone` when it is forgotten. */
  review(room: Room, gone: boolean): void
}

/** What someone asks for who subscribes. */
export interface SubscribeRequest {
  readonly feed: Feed
  readonly position: Position | undefined
  readonly member: { key: string; record: MemberRecord } | undefined
}

/** A subscription, as its listener holds it. */
export interface HubSubscription {
  readonly heldBytes: number
  /** Adds the subscriber to the topic's members, or removes it. Does nothing if it gave no presence. */
  present(there: boolean): void
  leave(): void
}

interface HubSettings {
  readonly history: TopicHistory
  /** The most that all rooms together may hold. */
  readonly bytes: number
  readonly later: Later
  grew(bytes: number): void
}

const MAX_ROOMS = 100_000
const MAX_PRESENCE = 2048
const MAX_MEMBERS = 5000
const ROOM_BYTES = 2048
const SWEEP = 5000

/** The topics of one listener. It checks no rights. */
export class Hub {
  /** A random id for this run of the listener. Positions count messages per source. */
  readonly source = randomHex(5)
  readonly #rooms = new Map<string, Room>()
  readonly #settings: HubSettings
  #far: FarTopics | undefined
  #published = 0
  /** No room that has been forgotten had a message with a higher number. */
  #forgotten = 0
  /** Bytes that may be added before the size of all rooms is summed again. */
  #free: number
  #sweeper: Timer | undefined
  #closed = false

  constructor(settings: HubSettings) {
    this.#settings = settings
    this.#free = settings.bytes
  }

  get rooms(): ReadonlyMap<string, Room> {
    return this.#rooms
  }

  /** Messages that were published here. */
  get published(): number {
    return this.#published
  }

  get forgotten(): number {
    return this.#forgotten
  }

  get heldBytes(): number {
    let bytes = 0
    for (const { log } of this.#rooms.values()) bytes += ROOM_BYTES + log.bytes
    return bytes
  }

  get recovery(): Promise<void> | undefined {
    return this.#far?.recovery()
  }

  reach(far: FarTopics): void {
    this.#far = far
  }

  /** Gives a promise only in a cluster. */
  publish(topic: string, from: Uint8Array, given: unknown, later?: Later): Promise<void> | undefined {
    if (!(given instanceof Uint8Array)) throw refusal('argumentError', 'A message is published as bytes')
    if (given.length > MAX_MESSAGE)
      throw pastLimit('topicMessageBytes', `A topic takes messages of up to ${MAX_MESSAGE} bytes`, 'tooLarge')
    this.#far?.admit()
    const [room, far] = [this.#room(topic), this.#far]
    const entry = { source: this.source, n: ++this.#published, from, bytes: owned(given), at: now() }
    room.touch()
    if (!far) return void this.append(room, entry, later)
    return new Promise((resolve) => far.publish(room, entry, () => resolve(this.append(room, entry, later))))
  }

  append(room: Room, entry: LogEntry, later?: Later): void {
    const before = room.log.bytes
    room.append(entry, later)
    this.#grew(room.log.bytes - before)
  }

  adopt(room: Room, copy: LogCopy): void {
    const before = room.log.bytes
    if (room.size) return
    room.log.adopt(copy)
    this.#grew(room.log.bytes - before)
  }

  async subscribe(topic: string, { feed, position, member }: SubscribeRequest): Promise<HubSubscription> {
    if (member && member.record[1].length > MAX_PRESENCE)
      throw pastLimit('presenceBytes', `A presence may take up to ${MAX_PRESENCE} bytes`, 'tooLarge')
    const room = this.#room(topic)
    room.touch(true)
    await this.#far?.follow(room, !!position)
    if (this.#rooms.get(topic) !== room) throw refusal('disconnect', 'The topic has been closed')
    if (member && room.members.size >= MAX_MEMBERS)
      throw pastLimit('members', `A topic has up to ${MAX_MEMBERS} members`)
    const subscriber = room.join(feed, position)
    const present = (there: boolean): void => {
      if (!member) return
      room.members.set(subscriber, member.key, there ? member.record : undefined)
      this.#far?.present(room, member.key, there ? member.record : undefined)
    }
    present(true)
    subscriber.flush()
    return {
      get heldBytes() {
        return subscriber.heldBytes + (member ? 2 * MAX_PRESENCE : 0)
      },
      present,
      leave() {
        present(false)
        room.leave(subscriber)
      },
    }
  }

  /** Lets go of history, that of the largest topics first, until no more than this is held. */
  shrink(bytes: number): void {
    const rooms = [...this.#rooms.values()].sort((a, b) => b.log.bytes - a.log.bytes)
    let excess = this.heldBytes - bytes
    for (let level = rooms[0]?.log.bytes ?? 0; excess > 0 && level > ROOM_BYTES; ) {
      level /= 2
      for (const { log } of rooms) {
        if (excess <= 0 || log.bytes <= level) continue
        excess -= log.bytes
        log.trim(() => log.bytes > level)
        excess += log.bytes
      }
    }
    for (const room of this.#rooms.values()) {
      if (excess <= 0 || room.size) continue
      excess -= ROOM_BYTES + room.log.bytes
      this.#forget(room)
    }
  }

  close(): void {
    this.#closed = true
    clearTimeout(this.#sweeper)
    this.#rooms.clear()
  }

  #room(topic: string): Room {
    const known = this.#rooms.get(topic)
    if (known) return known
    if (this.#closed) throw shuttingDown()
    if (this.#rooms.size >= MAX_ROOMS) this.#makeRoom()
    const { history, later } = this.#settings
    this.#grew(ROOM_BYTES)
    const room = new Room(topic, new TopicLog(this.source, this.#forgotten), history, later)
    this.#rooms.set(topic, room)
    this.#sweeper ??= after(SWEEP, () => this.#sweep(), true)
    return room
  }

  /** The oldest of those that have no subscriber go, many at a time. */
  #makeRoom(): void {
    for (const room of this.#rooms.values()) {
      if (this.#rooms.size < 0.9 * MAX_ROOMS) break
      if (!room.size) this.#forget(room)
    }
    if (this.#rooms.size >= MAX_ROOMS) throw pastLimit('topics', `${MAX_ROOMS} topics have subscribers`)
  }

  #grew(more: number): void {
    const { bytes, grew } = this.#settings
    grew(Math.max(more, 0))
    this.#free -= more
    if (this.#free > 0) return
    if (this.heldBytes > 0.9 * bytes) this.shrink(0.75 * bytes)
    this.#free = Math.max(bytes - this.heldBytes, bytes / 16)
  }

  #forget(room: Room): void {
    this.#forgotten = Math.max(this.#forgotten, room.log.heads.get(this.source) ?? 0)
    this.#rooms.delete(room.name)
    this.#far?.review(room, true)
  }

  #sweep(): void {
    for (const room of this.#rooms.values()) {
      room.tidy()
      if (room.expired) this.#forget(room)
      else this.#far?.review(room, false)
    }
    this.#sweeper = this.#rooms.size ? after(SWEEP, () => this.#sweep(), true) : undefined
  }
}

/** Bytes that are kept for long must not keep alive whatever they came in, nor a shared pool. */
export const owned = (bytes: Uint8Array): Uint8Array =>
  bytes.length === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes)
