import { sameHolder } from '../wire/description.js'
import type { Entry } from './entry.js'
import { hasMoved, winnerOf } from './entry.js'
import { OwnerIndex } from './owner-index.js'
import type { Scope, Selector } from './selector.js'

/** Told of a change to a listed kite. `before` and `after` are undefined where it does not match. */
type Observer = (before: Entry | undefined, after: Entry | undefined) => void

/** Where the watchers of everyone's kites are filed. */
const EVERYONE = ''

const ownersOf = ({ tenant, users }: Scope): string[] => [
  ...(tenant === undefined ? [] : [`tenant ${tenant}`]),
  ...users.map((user) => `user ${user}`),
]

const keysOf = ({ info, methods }: Pick<Entry, 'info' | 'methods'>): string[] => [
  '',
  `name:${info.name}`,
  ...methods.map((method) => `method:${method}`),
]

/** Filing a kite under more methods would hold up everyone. It goes under `ANY_METHOD`, and its list is searched. */
const MAX_FILED_METHODS = 1000
const ANY_METHOD = 'any method'

const filingOf = (entry: Entry): string[] =>
  entry.methods.length > MAX_FILED_METHODS ? [...keysOf({ info: entry.info, methods: [] }), ANY_METHOD] : keysOf(entry)

/** The copies of a registry on the other routers of a cluster. */
export interface Replicas {
  /** The routers that are known, this one among them, or 0 while they are out of reach. */
  readonly size: number
  /** Whether NATS refuses some of this router's subjects. */
  readonly degraded: boolean
  /** For how many milliseconds more news of their kites may be missing here. */
  readonly unsettled: number
  /** Told of the best of this router's own claims to an id, whether or not it decides that id. */
  claimed(id: string, entry: Entry | undefined): void
  /** Resolves when they have heard of every change here. */
  spread(): Promise<void>
  /** Asks `kite.who` of a kite on another router. */
  askWho(entry: Entry, who: unknown): Promise<unknown>
  /** Has its router find out whether a kite still lives and serves. */
  probe(entry: Entry): Promise<boolean>
}

/** The kites that exist, and who watches them. Both are indexed, so neither a lookup nor a change scans the other. */
export class Registry {
  readonly #entries = new Map<string, Entry>()
  readonly #followers: Observer[] = []
  readonly #losers: ((claim: Entry) => void)[] = []
  #replicas: Replicas | undefined
  #away = 0
  readonly #contested = new Map<string, Entry[]>()
  readonly #byUser = new OwnerIndex<Entry>()
  readonly #byTenant = new OwnerIndex<Entry>()
  readonly #watchers = new OwnerIndex<{ selector: Selector; observer: Observer }>()

  /** `tenantOf` gives an entry's tenant, where there are tenants. */
  constructor(readonly tenantOf: (entry: Entry) => string | undefined = () => undefined) {}

  get entries(): ReadonlyMap<string, Entry> {
    return this.#entries
  }

  /** The kites that are there. */
  get size(): number {
    return this.#entries.size - this.#away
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

  /** The follower is told, perhaps more than once, of each claim that has given way to another. */
  followLosers(follower: (claim: Entry) => void): void {
    this.#losers.push(follower)
  }

  find(selector: Selector, limit = Infinity): Entry[] {
    const found: Entry[] = []
    for (const entry of this.#candidates(selector)) if (selector.matches(entry) && found.push(entry) >= limit) break
    return found
  }

  /** Those that would match, and may be back soon. */
  findAway(selector: Selector): Entry[] {
    if (!this.#away) return []
    return [...this.#candidates(selector)].filter(
      (entry) => entry.awayUntil && !entry.draining && selector.describes(entry),
    )
  }

  /** Where a circuit leads: to that run of the kite for as long as it drains, and otherwise to whoever has the id. */
  resolve(id: string, instance: string | undefined): Entry | undefined {
    const holder = this.#entries.get(id)
    const own = instance && this.#contested.get(id)?.filter((claim) => claim.instance === instance)
    const latest = own ? winnerOf(own) : undefined
    return latest?.draining && sameHolder(latest.identity, holder?.identity) ? latest : holder
  }

  /** Returns the undo. */
  watch(selector: Selector, observer: Observer): () => void {
    const watcher = { selector, observer }
    const owners = selector.owners ? ownersOf(selector.owners) : [EVERYONE]
    for (const owner of owners) this.#watchers.add(selector.key, owner, watcher)
    return () => {
      for (const owner of owners) this.#watchers.delete(selector.key, owner, watcher)
    }
  }

  /** Adds or updates an owner's claim to an id. */
  put(claim: Omit<Entry, 'since'> & { since?: number }): void {
    const { id } = claim.info
    const claims = this.#claimsTo(id)
    const since =
      claim.since ??
      claims.find(({ owner }) => owner === claim.owner)?.since ??
      Math.max(Date.now(), ...claims.map((other) => other.since + 1))
    // Claims come in several shapes, and entries are to have one.
    const { info, identity, methods, url, draining, awayUntil, instance, serial, owner, far } = claim
    const entry = { info, identity, methods, url, draining, awayUntil, instance, serial, owner, far, since }
    this.#settle(id, [...claims.filter((other) => other.owner !== owner), entry], claim)
  }

  remove(id: string, owner: object): void {
    const claims = this.#claimsTo(id)
    const gone = claims.find((claim) => claim.owner === owner)
    const left = claims.filter((claim) => claim !== gone)
    if (gone) this.#settle(id, left, gone)
  }

  /** An owner's claim to an id. */
  claimOf(id: string, owner: object): Entry | undefined {
    return this.#claimsTo(id).find((claim) => claim.owner === owner)
  }

  *#candidates({ query: { id }, key, owners }: Selector): Generator<Entry> {
    if (id) return yield* [this.#entries.get(id) ?? []].flat()
    for (const each of key.startsWith('method:') ? [key, ANY_METHOD] : [key]) {
      if (owners?.tenant !== undefined) yield* this.#byTenant.get(each, owners.tenant)
      for (const user of owners?.users ?? [undefined])
        for (const entry of this.#byUser.get(each, user))
          if (owners?.tenant === undefined || this.tenantOf(entry) !== owners.tenant) yield entry
    }
  }

  #file(entry: Entry, action: 'add' | 'delete'): void {
    const tenant = this.tenantOf(entry)
    for (const key of filingOf(entry)) {
      this.#byUser[action](key, entry.info.username, entry)
      if (tenant !== undefined) this.#byTenant[action](key, tenant, entry)
    }
  }

  #claimsTo(id: string): Entry[] {
    return this.#contested.get(id) ?? [this.#entries.get(id) ?? []].flat()
  }

  #settle(id: string, claims: Entry[], changed: Pick<Entry, 'far'>): void {
    const winner = winnerOf(claims)
    const moved = (claim: Entry): boolean =>
      claims.some((other) => hasMoved(claim, other) && sameHolder(claim.identity, other.identity))
    const losers = claims.filter((claim) => claim !== winner && (!claim.draining || moved(claim)))
    // A dead router never withdraws these, and they must not come up again when the winner leaves.
    const kept = claims.filter((claim) => !(claim.far && losers.includes(claim) && (claim.awayUntil || moved(claim))))
    if (kept.length > 1) this.#contested.set(id, kept)
    else this.#contested.delete(id)
    if (winner !== this.#entries.get(id)) this.#replace(id, winner)
    if (!changed.far) this.#replicas?.claimed(id, winnerOf(kept.filter(({ far }) => !far)))
    for (const loser of losers) for (const follower of this.#losers) follower(loser)
  }

  #replace(id: string, after: Entry | undefined): void {
    const before = this.#entries.get(id)
    this.#away += Number(!!after?.awayUntil) - Number(!!before?.awayUntil)
    if (after) this.#entries.set(id, after)
    else this.#entries.delete(id)
    if (before) this.#file(before, 'delete')
    if (after) this.#file(after, 'add')
    const owners = [before, after].flatMap((entry) =>
      entry ? ownersOf({ tenant: this.tenantOf(entry), users: [entry.info.username] }) : [],
    )
    const keys = [`id:${id}`, ...(before ? keysOf(before) : []), ...(after ? keysOf(after) : [])]
    for (const key of new Set(keys.filter((each) => this.#watchers.has(each))))
      for (const { selector, observer } of new Set(
        [...new Set([EVERYONE, ...owners])].flatMap((owner) => [...this.#watchers.get(key, owner)]),
      )) {
        const [was, is] = [before, after].map((entry) => (selector.matches(entry) ? entry : undefined))
        if (was || is) observer(was, is)
      }
    for (const follower of this.#followers) follower(before, after)
  }
}
