import { MultiMap } from '../link/multimap.js'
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

  /** With a `scope`, it matches only that user's kites. */
  constructor(
    readonly query: Query,
    readonly scope: string | undefined = query.username,
  ) {
    const field = (['id', 'name', 'method'] as const).find((name) => query[name])
    this.key = field ? `${field}:${query[field]}` : ''
    this.#version = query.version ? versionMatcher(query.version) : undefined
  }

  matches(entry: Entry | undefined): entry is Entry {
    const { query } = this
    return (
      !!entry?.listed &&
      (this.scope === undefined || this.scope === entry.info.username) &&
      INFO_FIELDS.every((field) => field === 'version' || !query[field] || query[field] === entry.info[field]) &&
      (!query.method || entry.methods.includes(query.method)) &&
      (this.#version?.(entry.info.version) ?? true)
    )
  }
}

/** Items by key and then by user, so that what one user asks of their own kites passes no other's. */
class Index<Item> {
  readonly #byKey = new Map<string, MultiMap<string, Item>>()

  /** With no username, those of all users. */
  get(key: string, username?: string): Iterable<Item> {
    const byUser = this.#byKey.get(key)
    return (username === undefined ? byUser?.all() : byUser?.get(username)) ?? []
  }

  add(key: string, username: string, item: Item): void {
    const byUser = this.#byKey.get(key) ?? new MultiMap<string, Item>()
    this.#byKey.set(key, byUser)
    byUser.add(username, item)
  }

  delete(key: string, username: string, item: Item): void {
    const byUser = this.#byKey.get(key)
    byUser?.delete(username, item)
    if (!byUser?.size) this.#byKey.delete(key)
  }
}

/** Where the watchers of every user's kites are filed. */
const EVERYONE = ''

const keysOf = ({ info, methods }: Entry): string[] => [
  '',
  `name:${info.name}`,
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
    const candidates = id ? [this.#entries.get(id)] : this.#index.get(selector.key, selector.scope)
    return [...candidates].filter((entry) => selector.matches(entry))
  }

  /** Returns the undo. */
  watch(selector: Selector, observer: Observer): () => void {
    const watcher = { selector, observer }
    const { key, scope = EVERYONE } = selector
    this.#watchers.add(key, scope, watcher)
    return () => this.#watchers.delete(key, scope, watcher)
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
    if (before) for (const key of keysBefore) this.#index.delete(key, before.info.username, before)
    if (after) for (const key of keysAfter) this.#index.add(key, after.info.username, after)
    const scopes = [...new Set([EVERYONE, before?.info.username ?? EVERYONE, after?.info.username ?? EVERYONE])]
    for (const key of new Set([`id:${id}`, ...keysBefore, ...keysAfter]))
      for (const { selector, observer } of scopes.flatMap((scope) => [...this.#watchers.get(key, scope)])) {
        const [was, is] = [before, after].map((entry) => (selector.matches(entry) ? entry : undefined))
        if (was || is) observer(was, is)
      }
    for (const follower of this.#followers) follower(before, after)
  }
}
