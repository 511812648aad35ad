import { after, noop, type Timer } from '../../link/time.js'
import { asRefusal, isRecord, malformed } from '../../wire/error.js'
import { type Listing, type Query, toListing } from '../../wire/registry.js'
import { call } from '../caller.js'
import type { Channel } from '../channel.js'
import type { Host } from '../host.js'
import type { Uplink } from '../uplink.js'

export interface WatchListener {
  added(listing: Listing): void
  removed(listing: Listing): void
  /** The same kite, with other methods or another address. */
  updated?(listing: Listing): void
}

/** A watcher at kontrol, which lasts as long as the session. It has no `id` where kontrol cannot be watched. */
interface Subscription {
  channel: Channel
  id?: unknown
  loaded: Promise<void>
}

/** How often a kontrol that cannot be watched, as Go's, is asked again, and a watch that failed is retried. */
const POLL = 5000

export async function getKites(
  host: Host,
  channel: Pick<Channel, 'send'>,
  request: object,
): Promise<{ kites: Listing[]; watcherID: unknown }> {
  const answer = await call(host, channel, 'getKites', [request])
  if (!isRecord(answer) || !Array.isArray(answer.kites ?? [])) throw malformed('expected kites from kontrol')
  return { kites: ((answer.kites ?? []) as unknown[]).map(toListing), watcherID: answer.watcherID }
}

/** The kites that match a query, kept up to date across reconnects by comparing each new snapshot with the last. */
export class Watch {
  readonly known = new Map<string, Listing>()
  #subscription: Subscription | undefined
  #timer: Timer | undefined
  #cancelled = false
  /** A kontrol that ignored the handler would keep each new one for ever, so it is given no more. */
  #unwatchable: Channel | undefined

  constructor(
    readonly host: Host,
    readonly uplink: Uplink,
    readonly request: { query: Query; who?: unknown },
    readonly listener: WatchListener,
  ) {
    uplink.on('open', this.#refresh).on('stopped', this.#stopTimer)
  }

  /** Resolves once `known` holds all that kontrol knew at some moment after this call. Waits out an outage. */
  async sync(): Promise<void> {
    for (;;) {
      const channel = await this.uplink.whenOpen()
      const current = this.#subscription?.channel === channel ? this.#subscription : undefined
      try {
        if (this.#cancelled) return
        if (!current) return await this.#subscribe(channel)
        await current.loaded
        // Changes and answers travel in order, so a round trip flushes every earlier change.
        if (current.id) await call(this.host, channel, 'syncKites', [])
        return
      } catch (error) {
        if (channel.state !== 'ended') throw asRefusal('invalidResponse', error)
      }
    }
  }

  cancel(): void {
    this.#cancelled = true
    this.uplink.off('open', this.#refresh).off('stopped', this.#stopTimer)
    this.#stopTimer()
    const subscription = this.#subscription
    this.#subscription = undefined
    subscription?.loaded
      .then(() => subscription.id && call(this.host, subscription.channel, 'cancelWatcher', [subscription.id]))
      .catch(noop)
  }

  readonly #stopTimer = (): void => clearTimeout(this.#timer)

  readonly #refresh = (): void => {
    const { channel } = this.uplink
    if (!channel || this.#subscription?.channel === channel) return
    this.#subscribe(channel).catch((error) => {
      this.host.log('notice', 'Could not watch the registry', error)
      this.#pollLater()
    })
  }

  #pollLater(): void {
    this.#stopTimer()
    if (!this.#cancelled && this.uplink.channel) this.#timer = after(POLL, this.#refresh)
  }

  #subscribe(channel: Channel): Promise<void> {
    // Changes can be read before the promise of the snapshot that they follow has resolved.
    let early: unknown[] | undefined = []
    const watchHandler = (event: unknown): void => {
      if (early) early.push(event)
      else if (this.#subscription === subscription) this.#change(event)
    }
    const load = async (): Promise<void> => {
      try {
        const { kites, watcherID } = await getKites(
          this.host,
          channel,
          this.#unwatchable === channel ? this.request : { ...this.request, watchHandler },
        )
        subscription.id = watcherID
        if (this.#subscription !== subscription) return
        const ids = new Set(kites.map(({ id }) => id))
        for (const listing of [...this.known.values()]) if (!ids.has(listing.id)) this.#remove(listing.id)
        for (const listing of kites) this.#add(listing)
        for (const event of early ?? []) this.#change(event)
        if (watcherID) return
        this.#unwatchable = channel
        this.#subscription = undefined
        this.#pollLater()
      } catch (error) {
        if (this.#subscription === subscription) this.#subscription = undefined
        throw error
      } finally {
        early = undefined
      }
    }
    const subscription: Subscription = { channel, loaded: load() }
    this.#subscription = subscription
    return subscription.loaded
  }

  #change(event: unknown): void {
    const change = isRecord(event) && isRecord(event.result) ? event.result : {}
    if (change.action === 'DEREGISTER') this.#remove(toListing(change).id)
    else if (change.action === 'REGISTER') this.#add(toListing(change))
  }

  #add(listing: Listing): void {
    const known = this.known.has(listing.id)
    this.known.set(listing.id, listing)
    if (known) this.listener.updated?.(listing)
    else this.listener.added(listing)
  }

  #remove(id: string): void {
    const listing = this.known.get(id)
    this.known.delete(id)
    if (listing) this.listener.removed(listing)
  }
}
