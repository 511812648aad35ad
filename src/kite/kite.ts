import type { CallOptions } from '../calls/call.js'
import type { PeerOptions } from '../discovery/balancer.js'
import { noop } from '../link/time.js'
import { collect } from '../methods/collect.js'
import { Emitter } from '../report/emitter.js'
import { DISPOSE } from '../report/handle.js'
import type { KiteInfo } from '../wire/description.js'
import type { Query } from '../wire/registry.js'
import type { Untyped } from '../wire/untyped.js'
import type { Connection, Kite, KiteEvents, KiteOptions, KiteState, Kontrol, Middleware, Peer } from './api.js'
import type { Kinds } from './check-options.js'
import { checkOptions, each, FLAG, FUNCTION, TEXT } from './check-options.js'
import { KontrolFace } from './kontrol.js'
import { LocalSide } from './local-side.js'
import type { CloseOptions, SendOptions } from './options.js'
import type { Platform } from './platform.js'
import { createRemote } from './remote.js'
import { RemoteSide } from './remote-side.js'
import type { Remote } from './remote-types.js'
import type { Side } from './side.js'
import type { Stats } from './stats.js'
import { send, tell } from './tell.js'
import type { Topic } from './topic-types.js'

const PEER_OPTIONS: Kinds = { strategy: TEXT, shardBy: FUNCTION, wait: FLAG, ...each('only') }

/** Kept off the class, where a member would show in logs and collide with those of an application's subclass. */
const sides = new WeakMap<object, Side>()

export const sideOf = (kite: Kite): Side => sides.get(kite) as Side

/** The public face of a side. It checks what the application gives, and holds no state of the mesh. */
export class KiteFace<T> extends Emitter<KiteEvents> implements Kite<T> {
  readonly #side: Side
  #remote: Remote<T> | undefined
  #kontrol: Kontrol | undefined

  constructor(side: Side) {
    super(side.teller.settings.log)
    this.#side = side
    sides.set(this, side)
    side.start(this)
  }

  get id(): string {
    return this.#side.info.id
  }

  get remote(): Remote<T> {
    this.#remote ??= createRemote({ callee: this, encoding: this.#side.teller.settings })
    return this.#remote as Remote<T>
  }

  get state(): KiteState {
    return this.#side.state
  }

  with(options: CallOptions): Remote<T> {
    return createRemote({ callee: this, encoding: this.#side.teller.settings, options })
  }

  get connections(): Connection[] {
    return this.#side.connections
  }

  get kontrol(): Kontrol {
    this.#kontrol ??= new KontrolFace(this, this.#side.kontrolParts())
    return this.#kontrol
  }

  getKiteInfo(): KiteInfo {
    return { ...this.#side.info }
  }

  tell<Result = Untyped>(method: string, params?: unknown, options?: CallOptions): Promise<Result> {
    return tell(this.#side.teller, this.#side.callee, method, params, options) as Promise<Result>
  }

  send(method: string, params?: unknown, options?: SendOptions): void {
    send(this.#side.teller, this.#side.callee, method, params, options)
  }

  canCall(method: string): boolean {
    return this.#side.canCall(method)
  }

  peer<Methods = Untyped>(idOrQuery: string | Query, options: PeerOptions = {}): Peer<Methods> {
    checkOptions(options, PEER_OPTIONS, 'peer() ')
    return this.#side.peer(idOrQuery, options)
  }

  topic<Value = Untyped, Presence = Untyped>(name: string): Topic<Value, Presence> {
    return this.#side.topic(name)
  }

  expose(methods: object): this {
    this.#side.offer(collect(methods, 'plain'))
    return this
  }

  use(middleware: Middleware): this {
    this.#side.use(middleware)
    return this
  }

  connect(): Promise<void> {
    this.#side.connect()
    const ready = this.#side.ready()
    // Programs call this and walk away. The failure reaches them as the `error` event.
    ready.catch(noop)
    return ready
  }

  ready(): Promise<void> {
    return this.#side.ready()
  }

  disconnect(): Promise<void> {
    return this.#side.disconnect()
  }

  close(options: CloseOptions = {}): Promise<void> {
    return this.#side.close(options)
  }

  [DISPOSE](): Promise<void> {
    return this.close()
  }

  stats(): Stats {
    return this.#side.stats()
  }
}

/** What a constructor of `Kite` is given: the application's options, or the other end of a connection. */
export type KiteSource = string | KiteOptions | RemoteSide

export const toKiteOptions = (given: string | KiteOptions): KiteOptions =>
  typeof given === 'string' ? { url: given } : given

export const toSide = (given: KiteSource, platform: Platform): Side =>
  given instanceof RemoteSide ? given : new LocalSide(toKiteOptions(given), platform)

/** For kitemesh's own parts that work through a kite which they made. */
export const localSideOf = (kite: Kite): LocalSide => sideOf(kite) as LocalSide
