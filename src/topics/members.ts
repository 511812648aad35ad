/** A subscriber that gave a presence: who it is, and that presence, both encoded. */
export type MemberRecord = readonly [who: Uint8Array, presence: Uint8Array]

/** Who is present in one topic. One that moves between routers is held by both for a moment, and never seems to leave. */
export class Members {
  readonly #byKey = new Map<string, { record: MemberRecord; holders: Set<unknown> }>()
  readonly #onChange: (key: string) => void

  constructor(onChange: (key: string) => void) {
    this.#onChange = onChange
  }

  get size(): number {
    return this.#byKey.size
  }

  keys(): Iterable<string> {
    return this.#byKey.keys()
  }

  get(key: string): MemberRecord | undefined {
    return this.#byKey.get(key)?.record
  }

  /**
   * A holder is a local subscriber or another router. No `record` removes its hold, and a member leaves with its last
   * holder.
   */
  set(holder: unknown, key: string, record: MemberRecord | undefined): void {
    const known = this.#byKey.get(key)
    if (record && known) known.holders.add(holder)
    else if (record) this.#byKey.set(key, { record, holders: new Set([holder]) })
    else if (known?.holders.delete(holder) && !known.holders.size) this.#byKey.delete(key)
    if (this.#byKey.get(key) !== known) this.#onChange(key)
  }

  /** Makes these all that the holder has. */
  replace(holder: unknown, records: ReadonlyMap<string, MemberRecord>): void {
    for (const [key, record] of records) this.set(holder, key, record)
    for (const key of [...this.#byKey.keys()]) if (!records.has(key)) this.set(holder, key, undefined)
  }
}
