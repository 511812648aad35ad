import type { Waiting } from '../../calls/waiting.js'
import { normaliseUrl, printable } from '../../link/address.js'
import type { Link } from '../../link/link.js'
import { after, noop, type Timer } from '../../link/time.js'
import { type Circuit, Circuits } from '../../session/circuits.js'
import { toIdentity, toInfo } from '../../wire/description.js'
import { isRecord, type KiteError, refusal } from '../../wire/error.js'
import { Rank } from '../../wire/greeting.js'
import type { Listing, Query } from '../../wire/registry.js'
import type { Channel } from '../channel.js'
import { Conversation } from '../conversation.js'
import { Handshake, type Meeting, type Stamp } from '../handshake.js'
import { DRAIN_POLL, type Host } from '../host.js'
import { meet } from '../meet.js'
import { duration, type KiteOptions } from '../options.js'
import { Route } from '../route.js'
import { dialler, type Uplink } from '../uplink.js'
import { tokenSource } from './kontrol.js'
import { Roster } from './roster.js'

/** The queries that one kite follows at once. The oldest is dropped, and looked up afresh when it is next used. */
const MAX_ROSTERS = 4096

/** A kite's ways to the other kites: circuits through its router, their own addresses, or itself. */
export class Mesh {
  readonly routes = new Map<string, Route>()
  /** The calls of each peer that is waiting for kontrol. */
  readonly lookups = new Set<Waiting>()
  readonly #rosters = new Map<string, Roster>()
  readonly #idleTimeout: number
  #circuits: Circuits | undefined
  #sweeper: Timer | undefined
  #leaver: Timer | undefined
  #reopenedAt = -Infinity

  constructor(
    readonly host: Host,
    readonly uplink: Uplink,
    readonly options: KiteOptions,
  ) {
    this.#idleTimeout = duration('idleTimeout', options.idleTimeout, 60_000)
    uplink.on('draining', () => this.#leaveRouter())
  }

  /** Calls that wait for a link. */
  get waiting(): number {
    let count = this.uplink.route.waiting.size
    for (const queue of this.lookups) count += queue.size
    for (const route of this.routes.values()) count += route.waiting.size
    return count
  }

  /** To be called for each new link of the uplink, before anything is read from it. */
  linked(channel: Channel): void {
    if (!(channel instanceof Conversation) || !channel.trunk) return
    if (this.#circuits) this.#reopenedAt = performance.now()
    this.#circuits = new Circuits(channel.trunk, {
      name: 'relay',
      firstId: 1,
      limit: this.host.limits.circuits,
      incoming: (circuit) => this.#accept(circuit, () => this.#stampOf(circuit)),
    })
  }

  roster(query: Query): Roster {
    const key = JSON.stringify(query)
    let roster = this.#rosters.get(key)
    if (roster) return roster
    for (const oldest of this.#rosters.keys()) {
      if (this.#rosters.size < MAX_ROSTERS) break
      this.#drop(oldest)
    }
    roster = new Roster(this.host, this.uplink, query, this.routes)
    this.#rosters.set(key, roster)
    this.#sweepLater()
    if (this.uplink.channel) roster.watch.sync().catch(noop)
    return roster
  }

  /** The route to a kite, connecting if it was not. */
  route(listing: Listing): Route {
    const { id, url, name } = listing
    let route = this.routes.get(id)
    if (route) return route
    const relayed = !url && id !== this.host.info.id
    let wasOpen = false
    route = new Route(this.host, {
      address: () => (url ? printable(url) : `"${name}" (${id})`),
      connect: (handshake, { channel }) => this.#connect(listing, { handshake, resume: channel, observer: route }),
      persists: ({ waiting }) => relayed && waiting.size > 0 && this.#unsettled && !wasOpen,
      opened: () => {
        wasOpen = true
      },
      stopped: () => {
        this.routes.delete(id)
        for (const roster of this.#rosters.values()) if (!roster.watch.known.has(id)) roster.prune()
      },
    })
    this.routes.set(id, route)
    route.start()
    return route
  }

  stop(error: KiteError): void {
    clearTimeout(this.#sweeper)
    clearTimeout(this.#leaver)
    this.#sweeper = undefined
    for (const key of this.#rosters.keys()) this.#drop(key)
    for (const route of [...this.routes.values()]) route.stop(error)
  }

  /** Whether the router is away, or back so recently that other kites may still be on their way to it. */
  get #unsettled(): boolean {
    const { uplink, host } = this
    return !uplink.halted && (!uplink.channel || performance.now() - this.#reopenedAt < host.resumeWithin)
  }

  #connect(listing: Listing, attempt: Pick<Meeting, 'handshake' | 'resume' | 'observer'>): void {
    const { host, uplink, options } = this
    const meeting: Meeting = { ...attempt, host, rank: Rank.dialler, resumable: true }
    const { url, id } = listing
    if (id === host.info.id) {
      const [near, far] = host.platform.pair()
      const stamp = (): Stamp => ({ kite: { ...host.info }, identity: uplink.route.channel?.ownIdentity })
      this.#accept(far, stamp)
      void meet(() => near, { ...meeting, stamp })
    } else if (url) {
      const dial = (): Link | Promise<Link> => dialler(host, options, normaliseUrl(url))()
      void meet(dial, { ...meeting, present: tokenSource(this, listing), unlisted: true })
    } else {
      let circuit: Circuit
      const dial = async (): Promise<Link> => {
        const { role } = await uplink.whenOpen()
        if (role !== 'router' || !this.#circuits)
          throw refusal('peerNotFound', 'it has no address, and there is no router')
        attempt.handshake.check()
        circuit = this.#circuits.open({ to: id })
        return circuit
      }
      void meet(dial, { ...meeting, stamp: () => this.#stampOf(circuit) })
    }
  }

  #accept(link: Link, stamp: () => Stamp): void {
    const { host } = this
    const handshake = new Handshake(host)
    handshake.outcome.catch((error) => host.log('debug', 'Could not connect', error))
    // Sessions that wait to resume hold no circuit, and so escape the limit on those.
    if (host.channels.size > 2 * host.limits.circuits) handshake.abort(new Error('too many sessions'))
    void meet(() => link, { host, handshake, rank: Rank.listener, resumable: true, stamp })
  }

  #stampOf({ stamp }: Circuit): Stamp {
    const { kite, identity, expiresIn } = isRecord(stamp) ? stamp : ({} as Record<string, unknown>)
    // On a wrapped socket the other end may be any client. Its word on identities counts only if this kite logged in to it.
    const trusted = !this.uplink.wrapped || this.uplink.present
    return { kite: toInfo(kite), identity: trusted ? toIdentity(identity, expiresIn) : undefined }
  }

  /** A draining router waits for its circuits to close. Each closes when its calls are done, and new calls wait. */
  #leaveRouter(): void {
    clearTimeout(this.#leaver)
    for (const route of this.routes.values()) {
      const { channel } = route
      if (channel?.transport !== 'relay' || channel.state !== 'linked') continue
      route.state = 'holding'
      if (!channel.busy) channel.relink('the router is shutting down')
    }
    if (this.uplink.channel?.draining) this.#leaver = after(DRAIN_POLL, () => this.#leaveRouter())
  }

  #drop(key: string): void {
    this.#rosters.get(key)?.close()
    this.#rosters.delete(key)
  }

  #sweepLater(): void {
    if (!this.#idleTimeout || this.#sweeper || this.host.state === 'closed') return
    this.#sweeper = after(this.#idleTimeout, () => {
      this.#sweeper = undefined
      this.#sweep()
      if (this.#rosters.size || this.routes.size) this.#sweepLater()
    })
    // Tidying up is no reason for a process to stay.
    this.#sweeper.unref?.()
  }

  #sweep(): void {
    for (const route of [...this.routes.values()]) {
      const { channel } = route
      if (route.state !== 'open' || !channel) continue
      if (channel.used || Object.values(channel.usage()).some(Boolean)) channel.used = false
      else route.stop(refusal('disconnect', 'The connection was idle'))
    }
    for (const [key, roster] of this.#rosters) {
      if (!roster.used && !roster.members.some(({ listing }) => this.routes.has(listing.id))) this.#drop(key)
      roster.used = false
    }
  }
}
