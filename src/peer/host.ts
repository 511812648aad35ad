import { after, atMost } from '../link/time.js'
import { ANONYMOUS, type KiteInfo, randomId, toInfo } from '../wire/description.js'
import { closedHere, type KiteError } from '../wire/error.js'
import { type Limits, resolveLimits } from '../wire/limits.js'
import { type Channel, type ChannelObserver, noUsage, type Usage } from './channel.js'
import type { Connection } from './connection.js'
import type { Conversation } from './conversation.js'
import type { Handshake } from './handshake.js'
import { createLog, type Log } from './logger.js'
import { BUILTINS } from './methods/builtins.js'
import { collect, type Offer } from './methods/collect.js'
import { type MethodStats, Service } from './methods/service.js'
import { type CloseOptions, type CommonOptions, duration } from './options.js'
import type { Platform } from './platform.js'

/** What a kite or listener holds right now, and what it has done. */
export interface Stats extends Usage {
  /** Live sessions, that with a router among them. */
  connections: number
  /** How often a session has carried on over a new link after losing one. */
  resumptions: number
  /** Each method that has been called. */
  methods: Record<string, MethodStats>
}

export interface HostObserver extends ChannelObserver {
  /** A channel has its first link. */
  added?(channel: Channel): void
  /** A channel that was added has ended. */
  removed?(channel: Channel, error: KiteError): void
}

export const DRAIN_POLL = 10
const CLOSE_WAIT = 1500

/** What a kite and a listener share: a description, settings, methods, and the channels that reach them. */
export class Host {
  state: 'running' | 'draining' | 'closed' = 'running'
  observer: HostObserver = {}
  readonly info: KiteInfo
  readonly limits: Limits
  readonly timeout: number
  readonly heartbeat: number
  readonly resumeWithin: number
  readonly exposeStacks: boolean
  readonly log: Log
  readonly service: Service
  readonly channels = new Set<Channel>()
  readonly handshakes = new Set<Handshake>()
  /** The sessions that this end accepted, by their secrets. */
  readonly resumable = new Map<string, Conversation>()
  #resumptions = 0

  constructor(
    options: CommonOptions,
    readonly platform: Platform,
    defaultName: string,
  ) {
    this.info = toInfo({
      username: options.username ?? ANONYMOUS,
      environment: options.environment ?? 'development',
      name: options.name ?? defaultName,
      version: options.version ?? '1.0.0',
      region: options.region ?? 'local',
      hostname: options.hostname ?? platform.hostname,
      id: options.id ?? randomId(),
    })
    this.limits = resolveLimits(options.limits)
    this.timeout = duration('timeout', options.timeout, 10_000)
    this.heartbeat = duration('heartbeat', options.heartbeat, 10_000)
    this.resumeWithin = duration('resumeWithin', options.resumeWithin, 5000)
    this.exposeStacks = options.exposeStacks === true
    this.log = createLog(options.logger, options.logLevel ?? platform.logLevel?.())
    this.service = new Service(this, options)
    this.service.add(BUILTINS, true)
    if (options.hostMethods) this.service.add(platform.hostMethods?.(options.hostMethods, this.log) ?? [])
    if (options.api) this.service.add(collect(options.api, 'api'))
    if (options.methods) this.service.add(collect(options.methods, 'plain'))
  }

  /** A router or kontrol that this kite dialled is not among them. */
  get connections(): Connection[] {
    return [...this.channels]
      .filter((channel) => !channel.role && !channel.provisional)
      .map((channel) => channel.connection)
  }

  offer(offers: Offer[]): void {
    this.service.add(offers)
    for (const channel of this.channels) channel.notify({ methods: channel.offered() })
  }

  linked(channel: Channel, before: Channel['state']): void {
    if (before === 'suspended') this.#resumptions++
    this.log('debug', `Linked to ${channel.info.name} (${channel.info.id}) over ${channel.transport}`)
    this.channels.add(channel)
    this.observer.linked?.(channel)
    if (before === 'new') this.observer.added?.(channel)
  }

  ended(channel: Channel, error: KiteError): void {
    const secret = (channel as Partial<Conversation>).terms?.secret
    if (secret && channel.inbound) this.resumable.delete(secret)
    const level = error.type === 'disconnect' ? 'debug' : 'warning'
    this.log(level, `The session with ${channel.info.name} (${channel.info.id}) ended`, error)
    this.observer.ended?.(channel, error)
    if (this.channels.delete(channel)) this.observer.removed?.(channel, error)
  }

  stats(channels: Iterable<Channel> = this.channels): Stats {
    const total = noUsage()
    let connections = 0
    for (const channel of channels) {
      connections++
      for (const [key, count] of Object.entries(channel.usage())) total[key as keyof Usage] += count
    }
    const called = [...this.service.entries.values()].filter(({ stats }) => stats.calls)
    const methods = Object.fromEntries(called.map(({ name, stats }) => [name, { ...stats }]))
    return { connections, ...total, resumptions: this.#resumptions, methods }
  }

  /** Refuses new calls, and waits until those in flight and `otherWork` are done or the time is up. */
  async drain({ drain }: CloseOptions, otherWork: () => number): Promise<void> {
    const deadline = performance.now() + (drain === true ? 30_000 : Number(drain))
    this.state = 'draining'
    for (const channel of this.channels) channel.notify({ draining: true })
    const busy = (channel: Channel): boolean => channel.busy
    while (this.state === 'draining' && performance.now() < deadline && (otherWork() || [...this.channels].some(busy)))
      await new Promise<void>((resolve) => after(DRAIN_POLL, resolve))
  }

  /** Ends every session, and resolves when their links have closed. */
  disconnect(alsoAwait?: Promise<void>): Promise<void> {
    for (const handshake of [...this.handshakes]) handshake.abort(closedHere())
    const channels = [...this.channels]
    for (const channel of channels) channel.close()
    return atMost(CLOSE_WAIT, Promise.all([alsoAwait, ...channels.map((channel) => channel.closed)]))
  }

  close(): Promise<void> {
    this.state = 'closed'
    const closed = this.disconnect()
    this.service.close()
    return closed
  }
}
