import type { NativeConnection } from '../connection/native-connection.js'
import type { Account } from '../limits/account.js'
import type { ServerPlatform } from '../listener/options.js'
import { concat, encoder, toBase64 } from '../util/bytes.js'
import { runAll } from '../util/run-all.js'
import { noop } from '../util/time.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import { isDenial, type KiteError, refusal } from '../wire/error.js'
import { overLimit } from '../wire/limits.js'
import { pack } from '../wire/packed.js'
import type { TopicAccess } from './access.js'
import { toPosition } from './batch.js'
import type { HubSubscription, SubscribeRequest } from './hub.js'
import { type Hub, owned } from './hub.js'
import type { Later } from './room.js'
import type { Feed } from './subscriber.js'

/** What the `ConnectionTopics` of one listener share. */
interface Dependencies {
  readonly hub: Hub
  readonly access: TopicAccess
  readonly sha256: ServerPlatform['sha256']
}

/** One connection's dealings with a listener's topics. */
export class ConnectionTopics {
  readonly #connection: NativeConnection
  readonly #dependencies: Dependencies
  readonly #account: Account
  /** By subscription id. `joined` is unset until the subscription has been authorized and has joined the hub. */
  readonly #subscriptions = new Map<number, { topic: string; joined?: HubSubscription }>()
  /** Who it is, encoded. */
  readonly #who: Uint8Array
  /** Messages wait here for a slow hook, so that they keep their order. */
  #checks: Promise<unknown> | undefined
  #present = true

  constructor(connection: NativeConnection, dependencies: Dependencies, account: Account) {
    this.#connection = connection
    this.#dependencies = dependencies
    this.#account = account
    this.#who = whoIs(connection.info, connection.identity)
  }

  get size(): number {
    return this.#subscriptions.size
  }

  get heldBytes(): number {
    return [...this.#subscriptions.values()].reduce((sum, { joined }) => sum + 512 + (joined?.heldBytes ?? 0), 0)
  }

  publish(topic: string, bytes: unknown): Promise<unknown> | undefined {
    const publish = (): Promise<void> | undefined =>
      this.#dependencies.hub.publish(topic, this.#who, bytes, this.#later)
    const check = this.#dependencies.access.check('publish', topic, this.#connection)
    const { recovery } = this.#dependencies.hub
    if (!check && !recovery && !this.#checks) return publish()
    // The promise is wrapped in an array so that it is not awaited: the next message need not wait for the cluster.
    const taken = Promise.allSettled([check, recovery, this.#checks]).then(async () => {
      await check
      // The publisher may have moved to another router during the stall, and this would arrive after its later messages.
      if (recovery && this.#connection.state !== 'linked')
        throw refusal('disconnect', 'The link was lost while the router stood still')
      return [publish()]
    })
    const checks = taken.catch(noop).then(() => {
      if (this.#checks === checks) this.#checks = undefined
    })
    this.#checks = checks
    return taken.then(([crossing]) => crossing)
  }

  async subscribe(
    topic: string,
    { id, key, presence, position }: Record<string, unknown>,
    limit: number,
  ): Promise<void> {
    const connection = this.#connection
    connection.hasStandingUse = true
    const fits =
      typeof key === 'string' && key.length <= 64 && (presence === undefined || presence instanceof Uint8Array)
    if (typeof id !== 'number' || this.#subscriptions.has(id) || !fits)
      throw refusal('argumentError', 'This is no subscription')
    if (this.size >= limit) throw overLimit('streams', `More than ${limit} subscriptions at once`)
    const request = {
      feed: new ConnectionFeed(connection, id),
      position: position === undefined ? undefined : toPosition(position),
      member: presence && toMember(this.#dependencies, key, this.#who, presence),
    }
    const subscription: { topic: string; joined?: HubSubscription } = { topic }
    const wanted = (): boolean => this.#subscriptions.get(id) === subscription
    this.#account.take('subscriptions')
    this.#subscriptions.set(id, subscription)
    try {
      await this.#dependencies.access.check('subscribe', topic, connection)
      if (wanted()) subscription.joined = await this.#dependencies.hub.subscribe(topic, request)
      if (!wanted()) subscription.joined?.leave()
      else if (!this.#present) subscription.joined?.present(false)
    } catch (error) {
      if (wanted()) this.unsubscribe(id)
      throw error
    }
  }

  unsubscribe(id: number): void {
    this.#subscriptions.get(id)?.joined?.leave()
    if (this.#subscriptions.delete(id)) this.#account.give('subscriptions')
  }

  /** Sets its presence in all its topics. A connection is not listed as a member while its link is down. */
  present(there: boolean): void {
    if (there !== this.#present) for (const { joined } of this.#subscriptions.values()) joined?.present(there)
    this.#present = there
  }

  recheck(): Promise<void> {
    return runAll(this.#subscriptions, async ([id, { topic }]) => {
      try {
        if (this.#subscriptions.has(id)) await this.#dependencies.access.check('subscribe', topic, this.#connection)
      } catch (error) {
        if (!isDenial(error)) throw error
        this.unsubscribe(id)
        this.#connection.feed(id, error as KiteError)
      }
    })
  }

  end(): void {
    for (const id of [...this.#subscriptions.keys()]) this.unsubscribe(id)
  }

  readonly #later: Later = (task) => this.#account.turns.later(task)
}

export const whoIs = ({ id, name }: KiteInfo, identity: Identity | undefined): Uint8Array =>
  owned(pack({ id, name, username: identity?.username }))

/**
 * The member's key is a hash of who it is and the key that it chose: the same at every router, and not forgeable by others.
 */
export function toMember(
  { sha256 }: Dependencies,
  key: string,
  who: Uint8Array,
  presence: Uint8Array,
): SubscribeRequest['member'] {
  const given = encoder.encode(key)
  return {
    key: toBase64(sha256(concat([who, given], who.length + given.length))).slice(0, 16),
    record: [who, owned(presence)],
  }
}

/**
 * The feed of one subscription. A class, since object literals with getters each get their own V8 shape, which slows
 * fan-out.
 */
class ConnectionFeed implements Feed {
  readonly most: number

  constructor(
    readonly connection: NativeConnection,
    readonly id: number,
  ) {
    this.most = connection.terms.limits.messageBytes
  }

  get room(): number {
    return this.connection.feedRoom
  }

  send(batch: Uint8Array): void {
    this.connection.feed(this.id, batch)
  }

  whenRoom(task: () => void): void {
    this.connection.whenRoom(task)
  }
}
