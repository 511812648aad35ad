import type { Member } from '../kite/topic-types.js'

interface KnownMember {
  readonly member: Member
  /** Its presence as it came, by which a change is known. */
  readonly encoded: string
}

type OnChange = (event: 'join' | 'leave' | 'update', member: Member) => void

/** A topic's members, as one subscriber has been told of them. */
export class KnownMembers {
  readonly #onChange: OnChange
  #byKey = new Map<unknown, KnownMember>()
  /** A whole list, while it is being received. */
  #list: Map<unknown, KnownMember> | undefined

  constructor(onChange: OnChange) {
    this.#onChange = onChange
  }

  get all(): Member[] {
    return Array.from(this.#byKey.values(), ({ member }) => member)
  }

  set(key: unknown, now: KnownMember | undefined): void {
    const members = this.#list ?? this.#byKey
    const before = members.get(key)
    if (before?.encoded === now?.encoded) return
    if (now) members.set(key, now)
    else members.delete(key)
    if (!this.#list)
      this.#onChange(!now ? 'leave' : before ? 'update' : 'join', ((now ?? before) as KnownMember).member)
  }

  beginList(): void {
    this.#list = new Map()
  }

  /** With `tell`, each difference from the last list is a change. */
  endList(tell: boolean): void {
    const list = this.#list ?? new Map()
    this.#list = undefined
    if (!tell) this.#byKey = list
    else for (const key of new Set([...this.#byKey.keys(), ...list.keys()])) this.set(key, list.get(key))
  }
}
