import { after } from '../util/time.js'
/** A subscriber that gave a presence: who it is, and that presence, both encoded. */
export type MemberRecord = readonly [who: Uint8Array, presence: Uint8Array]

/** What lists a member: a subscription here, or by its id another router. */
type Origin = object | string

/** Is told how a member is listed now, or with no record that it has gone. */
type OnChange = (topic: string, key: string, record: MemberRecord | undefined) => void

const sameBytes = (a: Uint8Array, b: Uint8Array): boolean =>
  a.length === b.length && a.every((byte, at) => byte === b[at])

/** The record that was set last, by any origin or by one here. */
function latest(records: Map<Origin, MemberRecord> | undefined, onlyHere = false): MemberRecord | undefined {
  return [...(records ?? [])].findLast(([origin]) => !onlyHere || typeof origin !== 'string')?.[1]
}

/** Who is present in each topic. One who moves between routers has two origins for a moment, and never seems to leave. */
export class Presence {
  /** For a cluster, which tells the other routers. It hears only of members that subscribed here. */
  onLocalChange: OnChange | undefined
  /** For a cluster: for how many milliseconds it may not yet have heard that a member has moved to another router. */
  newsLateBy = (): number => 0
  readonly #topics = new Map<string, Map<string, Map<Origin, MemberRecord>>>()
  /** Routers that have gone. Their members stay until those subscribe elsewhere. */
  readonly #departed = new Set<Origin>()
  readonly #onChange: OnChange

  constructor(onChange: OnChange) {
    this.#onChange = onChange
  }

  count(topic: string): number {
    return this.#topics.get(topic)?.size ?? 0
  }

  has(topic: string, key: string): boolean {
    return !!this.#topics.get(topic)?.has(key)
  }

  *members(topic: string): Generator<[key: string, record: MemberRecord]> {
    for (const [key, records] of this.#topics.get(topic) ?? []) yield [key, latest(records) as MemberRecord]
  }

  /** The members that subscribed here, or those that another router lists. */
  *listedBy(router?: string): Generator<[topic: string, key: string, record: MemberRecord]> {
    for (const [topic, members] of this.#topics)
      for (const [key, records] of members) {
        const record = router ? records.get(router) : latest(records, true)
        if (record) yield [topic, key, record]
      }
  }

  /** With no record, the origin no longer lists the member. */
  set(origin: Origin, topic: string, key: string, record: MemberRecord | undefined): void {
    const members = this.#topics.get(topic) ?? new Map<string, Map<Origin, MemberRecord>>()
    const records = members.get(key) ?? new Map<Origin, MemberRecord>()
    const before = latest(records)
    if (!records.delete(origin) && !record) return
    if (record) {
      for (const departed of this.#departed) records.delete(departed)
      records.set(origin, record)
    }
    if (records.size) members.set(key, records)
    else members.delete(key)
    if (members.size) this.#topics.set(topic, members)
    else this.#topics.delete(topic)
    const now = latest(records)
    if (!before || !now || !sameBytes(before[1], now[1])) this.#onChange(topic, key, now)
    if (typeof origin !== 'string') this.onLocalChange?.(topic, key, latest(records, true))
  }

  /** A subscription here has ended. */
  leave(origin: object, topic: string, key: string): void {
    const [wait, remove] = [this.newsLateBy(), (): void => this.set(origin, topic, key, undefined)]
    if (wait > 0 && this.has(topic, key)) after(wait, remove, true)
    else remove()
  }

  /** A router has gone, or is back. */
  setDeparted(router: string, departed: boolean): void {
    if (!departed) return void this.#departed.delete(router)
    this.#departed.add(router)
    for (const [topic, key] of this.listedBy(router))
      if (Number(this.#topics.get(topic)?.get(key)?.size) > 1) this.set(router, topic, key, undefined)
  }
}
