import type { FarTopics } from '../topics/hub.js'
import { type Hub, owned } from '../topics/hub.js'
import type { LogEntry } from '../topics/log.js'
import type { MemberRecord } from '../topics/members.js'
import type { Room } from '../topics/room.js'
import type { Timer } from '../util/time.js'
import { after, atMost, now } from '../util/time.js'
import { refusal } from '../wire/error.js'
import { pack } from '../wire/packed.js'
import { ALL, type Bus } from './bus.js'
import type { RoomReport } from './far-room.js'
import { FarRoom } from './far-room.js'
import { GoneSources, passingDoubt, unfollowedOf, unheardOf } from './gone-sources.js'
import { readTopicTalk } from './topic-talk.js'

/** How long a message waits for NATS before it goes to this router's own subscribers anyway. */
const FLUSH_TIMEOUT = 500
/** A report follows this soon on a change, and then twice more, in case the last message was lost. */
const [FIRST_REMINDER, REMINDERS] = [1000, 2]

/** What topics need of the cluster. */
interface Others extends Pick<FarTopics, 'recovery'> {
  readonly starting: Promise<void>
  /** Throws if this router has been out of the others' reach for so long that they no longer expect to miss anything. */
  checkReach(): void
  /** The routers that have topics, and are worth waiting for. */
  live(): string[]
  /** Resolves when this holds of each of those. */
  until(holds: (router: string) => boolean): Promise<void>
}

/** Shares a router's topics over the bus. NATS hands a topic's messages only to the routers that follow it. */
export class ClusterTopics implements FarTopics {
  readonly #hub: Hub
  readonly #bus: Bus
  readonly #others: Others
  /** By address. */
  readonly #rooms = new Map<string, FarRoom>()
  readonly #byRoom = new WeakMap<Room, FarRoom>()
  #lastGone: string | undefined
  readonly #changed = new Set<FarRoom>()
  #reminder: Timer | undefined
  #unflushed: (() => void)[] = []
  #flushing = false
  #neededAt = -Infinity
  /**
   * The publisher of the last remote message. Its next messages reuse this array, so that a batch needs only one `Tag.from`.
   */
  #lastFrom: Uint8Array = new Uint8Array()

  constructor(hub: Hub, bus: Bus, others: Others) {
    this.#hub = hub
    this.#bus = bus
    this.#others = others
    hub.reach(this)
  }

  admit(): void {
    this.#others.checkReach()
  }

  recovery(): Promise<void> | undefined {
    return this.#others.recovery()
  }

  publish(room: Room, { source, n, from, bytes }: LogEntry, then: () => void): void {
    const far = this.#far(room)
    this.#check(far, 'send')
    this.#say(far.address, ['message', source, n, far.last, from, bytes])
    far.last = n
    this.#neededAt = now()
    this.#remind(far)
    this.#afterFlush(then)
  }

  follow(room: Room, returning: boolean): Promise<void> {
    const far = this.#far(room)
    far.following ??= {
      unlisten: this.#bus.listen(far.address),
      awaited: new Set(),
      settled: false,
      wantsHistory: false,
      lastGone: new Set(),
      gone: new GoneSources(room),
      ready: this.#settle(far),
    }
    far.following.wantsHistory ||= returning
    return far.following.ready.then(() => this.#check(far, 'listen'))
  }

  /** While a router drains: whether publishers still use it, or its subscribers' next routers may need its history. */
  get needed(): boolean {
    if ([...this.#rooms.values()].some(({ room }) => room.size)) this.#neededAt = now()
    return now() - this.#neededAt < FLUSH_TIMEOUT
  }

  present(room: Room, key: string, record: MemberRecord | undefined): void {
    const far = this.#far(room)
    const version = far.present(key, record)
    if (!version) return
    this.#say(far.address, ['member', this.#hub.source, version, key, record])
    this.#remind(far)
  }

  review(room: Room, gone: boolean): void {
    const far = this.#far(room)
    if (far.reminders && far.reminders--) this.#report(far.address, far.address, false)
    if (gone || !room.wanted) far.unfollow()
    if (gone) this.#rooms.delete(far.address)
    far.following?.gone.review()
  }

  /** NATS is back, or a router has been met anew: either may have missed something. */
  resync(to: string): void {
    for (const far of this.#rooms.values()) {
      if (far.following) this.#say(to, ['ask', far.address])
      if (to === ALL) this.#report(far.address, far.address, false)
    }
  }

  /** NATS has begun or ceased to refuse a topic. Messages and changes of members may have been lost in between. */
  refusal(address: string, action: 'listen' | 'send'): void {
    const far = this.#rooms.get(address)
    if (!far) return
    if (action === 'listen') far.doubt(passingDoubt(), 1)
    if (this.#bus.refuses(address, action)) return
    if (action === 'listen') this.#say(ALL, ['ask', address])
    else this.#report(address, address, false)
  }

  parted(source: string): void {
    this.#lastGone = source
    for (const far of this.#rooms.values()) {
      far.following?.gone.note(source)
      if (far.following) far.parted(source)
    }
  }

  /**
   * Reports a gap to every subscriber, as a lost message of a made-up source. A gap in the real source would be ignored
   * by a subscriber that had got further in that source at another router.
   */
  mayHaveMissed(): void {
    const source = passingDoubt()
    for (const far of this.#rooms.values()) far.doubt(source, 1)
  }

  /** The same for a router that has vanished. That is remembered for long, for subscribers that are away. */
  unheard(source: string, when: 'so far' | 'for good'): void {
    for (const far of this.#rooms.values()) far.doubt(unheardOf(source), when === 'so far' ? 1 : 2)
  }

  message(router: string, to: string, bytes: Uint8Array): void {
    const talk = readTopicTalk(bytes)
    if (!talk) return
    const address = talk[0] === 'message' || talk[0] === 'member' ? to : talk[1]
    const far = this.#rooms.get(address)
    let whole = true
    if (talk[0] === 'ask') this.#report(router, address, true)
    else if (!far?.following) return
    else if (talk[0] === 'message') {
      const [, source, n, before, from, value] = talk
      far.message({ source, n, from: this.#shared(from), bytes: owned(value), at: now() }, before)
    } else if (talk[0] === 'member') {
      const [, source, version, key, record] = talk
      whole = far.member(source, version, key, record)
    } else if (talk[0] === 'fetch') this.#afterFlush(() => this.#say(router, ['history', address, far.history()]))
    else if (talk[0] === 'history') {
      if (!far.following.settled) far.adopt(talk[2])
      far.following.awaited.delete(router)
    } else if (talk[0] === 'report') {
      const [, , report] = talk
      const { kept = -1 } = report
      if (kept > (far.following.donor?.kept ?? -1)) far.following.donor = { router, kept }
      if (!far.following.settled) this.#learn(far, report)
      if (!far.following.settled && report.lastGone) far.following.lastGone.add(report.lastGone)
      whole = far.heard(report)
      far.following.gone.returned(report.source)
      if (report.members && far.following.fetching !== router) far.following.awaited.delete(router)
    }
    if (!whole) this.#say(router, ['ask', address])
  }

  close(): void {
    clearTimeout(this.#reminder)
  }

  /** A router that starts to follow learns of those that have gone, or a subscriber could miss theirs unnoticed. */
  #learn(far: FarRoom, { gone }: RoomReport): void {
    for (const [source, [n, age]] of gone ?? []) {
      if (source === this.#hub.source) continue
      far.following?.gone.note(source, age)
      far.reached(source, n)
    }
  }

  #check({ address }: FarRoom, action: 'listen' | 'send'): void {
    if (this.#bus.degraded && this.#bus.refuses(address, action))
      throw refusal('disconnect', 'NATS does not let the router share this topic. Its log has the cause')
  }

  #far(room: Room): FarRoom {
    const known = this.#byRoom.get(room)
    if (known) return known
    const far = new FarRoom(room, this.#hub)
    this.#byRoom.set(room, far)
    this.#rooms.set(far.address, far)
    return far
  }

  async #settle(far: FarRoom): Promise<void> {
    await this.#others.starting
    const { following, address } = far
    if (!following) return
    const answers = (routers: string[]): Promise<void> => {
      for (const router of routers) following.awaited.add(router)
      return atMost(
        2 * FLUSH_TIMEOUT,
        this.#others.until((router) => !following.awaited.has(router)),
      )
    }
    this.#say(ALL, ['ask', address])
    await answers(this.#others.live())
    following.fetching = following.wantsHistory ? following.donor?.router : undefined
    if (following.fetching) {
      this.#say(following.fetching, ['fetch', address])
      await answers([following.fetching])
    }
    // With no router to vouch for the past, any that has gone may have published unheard.
    if (this.#lastGone) following.lastGone.add(this.#lastGone)
    for (const source of following.donor ? [] : following.lastGone) far.doubt(unfollowedOf(source), 1)
    following.settled = true
  }

  #afterFlush(task: () => void): void {
    this.#unflushed.push(task)
    if (!this.#flushing) void this.#flush()
  }

  #shared(from: Uint8Array): Uint8Array {
    if (Buffer.compare(from, this.#lastFrom)) this.#lastFrom = owned(from)
    return this.#lastFrom
  }

  #say(to: string, talk: unknown[]): void {
    this.#bus.send(to, 'topic', pack(talk))
  }

  #report(to: string, address: string, whole: boolean): void {
    const { source, forgotten } = this.#hub
    const unknown: RoomReport = { source, last: forgotten, quiet: true, version: 0, members: new Map() }
    const report = this.#rooms.get(address)?.report(whole) ?? unknown
    this.#say(to, ['report', address, { ...report, lastGone: this.#lastGone }])
  }

  #remind(far: FarRoom): void {
    far.reminders = REMINDERS
    this.#changed.add(far)
    this.#reminder ??= after(FIRST_REMINDER, () => {
      this.#reminder = undefined
      for (const { address } of this.#changed) this.#report(address, address, false)
      this.#changed.clear()
    })
  }

  /** What NATS had from other routers before these messages has arrived here when it confirms them. */
  async #flush(): Promise<void> {
    this.#flushing = true
    while (this.#unflushed.length) {
      await undefined
      const tasks = this.#unflushed.splice(0)
      await this.#bus.flushed(FLUSH_TIMEOUT)
      for (const task of tasks) task()
    }
    this.#flushing = false
  }
}
