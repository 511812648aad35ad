import { type Identity, INFO_FIELDS, type KiteInfo, sameHolder } from '../wire/description.js'
import type { Query } from '../wire/registry.js'
import { versionMatcher } from './version.js'

/** A kite that can be reached. Entries are never changed, only replaced. */
export interface Entry {
  readonly info: KiteInfo
  readonly identity: Identity | undefined
  readonly methods: readonly string[]
  readonly url: string | undefined
  /** False for a kite that is draining: nobody finds it, but sessions with it can still resume. */
  readonly listed: boolean
  /** When it was registered. It decides between claims to one id, and is later than any claim that it found. */
  readonly since: number
  /** What holds it here: its connection, or the router that told of it. */
  readonly owner: object
}

/** Told of a change to a listed kite. `before` and `after` are undefined where it does not match. */
type Observer = (before: Entry | undefined, after: Entry | undefined) => void

/** A checked query, and the one index key under which everything that matches it is filed. */
export class Selector {
  readonly key: string
  readonly #version: ((version: string) => boolean) | undefined

  constructor(readonly query: Query) {
    const field = (['id', 'name', 'method', 'username'] as const).find((name) => query[name])
    this.key = field ? `${field}:${query[field]}` : ''
    this.#version = query.version ? versionMatcher(query.version) : undefined
  }

  matches(entry: Entry | undefined): entry is Entry {
    const { query } = this
    return (
      !!entry?.listed &&
      INFO_FIELDS.every((field) => field === 'version' || !query[field] || query[field] === entry.info[field]) &&
      (!query.method || entry.methods.includes(query.method)) &&
      (this.#version?.(entry.info.version) ?? true)
    )
  }
}

class Index<Item> {
  readonly #sets = new Map<string, Set<Item>>()

  get(key: string): Iterable<Item> {
    return this.#sets.get(key) ?? []
  }

  add(key: string, item: Item): void {
    this.#sets.set(key, (this.#sets.get(key) ?? new Set<Item>()).add(item))
  }

  delete(key: string, item: Item): void {
    const set = this.#sets.get(key)
    if (set?.delete(item) && !set.size) this.#sets.delete(key)
  }
}

const keysOf = ({ info, methods }: Entry): string[] => [
  `name:${info.name}`,
  `username:${info.username}`,
  ...methods.map((method) => `method:${method}`),
]

/** The copies of a registry on the other routers of a cluster. */
export interface Replicas {
  /** The routers that are known, this one among them, or 0 while they are out of reach. */
  readonly size: number
  /** Told of each claim and withdrawal here, whether or not it decides the id. */
  claimed(id: string, entry: Entry | undefined, owner: object): void
  /** Resolves when they have heard of every change here. */
  spread(): Promise<void>
  /** Asks `kite.who` of a kite on another router. */
  askWho(entry: Entry, who: unknown): Promise<unknown>
}

/** The kites that exist, and who watches them. Both are indexed, so neither a lookup nor a change scans the other. */
export class Registry {
  readonly #entries = new Map<string, Entry>()
  readonly #followers: Observer[] = []
  #replicas: Replicas | undefined
  readonly #contested = new Map<string, Entry[]>()
  readonly #index = new Index<Entry>()
  readonly #watchers = new Index<{ selector: Selector; observer: Observer }>()

  get entries(): ReadonlyMap<string, Entry> {
    return this.#entries
  }

  /** Undefined outside a cluster. */
  get replicas(): Replicas | undefined {
    return this.#replicas
  }

  replicateTo(replicas: Replicas): void {
    this.#replicas = replicas
  }

  /** The follower is told of every change, to kites that are not listed too. */
  follow(follower: Observer): void {
    this.#followers.push(follower)
  }

  find(selector: Selector): Entry[] {
    const { id } = selector.query
    const candidates = id
      ? [this.#entries.get(id)]
      : selector.key
        ? this.#index.get(selector.key)
        : this.#entries.values()
    return [...candidates].filter((entry) => selector.matches(entry))
  }

  /** Returns the undo. */
  watch(selector: Selector, observer: Observer): () => void {
    const watcher = { selector, observer }
    this.#watchers.add(selector.key, watcher)
    return () => this.#watchers.delete(selector.key, watcher)
  }

  /** Adds or updates an owner's claim to an id. */
  put(claim: Omit<Entry, 'since'> & { since?: number }): void {
    const { id } = claim.info
    const claims = this.#claimsTo(id)
    const since =
      claim.since ??
      claims.find(({ owner }) => owner === claim.owner)?.since ??
      Math.max(Date.now(), ...claims.map((other) => other.since + 1))
    const entry = { ...claim, since }
    this.#settle(id, [...claims.filter(({ owner }) => owner !== claim.owner), entry])
    this.#replicas?.claimed(id, entry, claim.owner)
  }

  remove(id: string, owner: object): void {
    const claims = this.#claimsTo(id)
    if (!claims.some((claim) => claim.owner === owner)) return
    this.#settle(
      id,
      claims.filter((claim) => claim.owner !== owner),
    )
    this.#replicas?.claimed(id, undefined, owner)
  }

  #claimsTo(id: string): Entry[] {
    return this.#contested.get(id) ?? [this.#entries.get(id) ?? []].flat()
  }

  /** Routers can disagree for a while. The id stays with the user who had it first, and goes to their latest kite. */
  #settle(id: string, claims: Entry[]): void {
    claims.sort((a, b) => a.since - b.since)
    const winner = claims.findLast(({ identity }) => sameHolder(identity, claims[0]?.identity))
    if (claims.length > 1) this.#contested.set(id, claims)
    else this.#contested.delete(id)
    if (winner !== this.#entries.get(id)) this.#replace(id, winner)
  }

  #replace(id: string, after: Entry | undefined): void {
    const before = this.#entries.get(id)
    const keysBefore = before ? keysOf(before) : []
    const keysAfter = after ? keysOf(after) : []
    if (after) this.#entries.set(id, after)
    else this.#entries.delete(id)
    for (const key of keysBefore) this.#index.delete(key, before as Entry)
    for (const key of keysAfter) this.#index.add(key, after as Entry)
    for (const key of new Set(['', `id:${id}`, ...keysBefore, ...keysAfter]))
      for (const { selector, observer } of [...this.#watchers.get(key)]) {
        const [was, is] = [before, after].map((entry) => (selector.matches(entry) ? entry : undefined))
        if (was || is) observer(was, is)
      }
    for (const follower of this.#followers) follower(before, after)
  }
}
