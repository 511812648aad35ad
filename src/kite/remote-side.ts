import type { Connection } from '../connection/connection.js'
import type { Offer } from '../methods/collect.js'
import type { Emitter } from '../report/emitter.js'
import type { KiteInfo } from '../wire/description.js'
import { closedHere } from '../wire/error.js'
import type { KiteEvents, KiteState, Middleware, Connection as PublicConnection } from './api.js'
import type { FaceOf } from './context.js'
import type { Side } from './side.js'
import type { Stats } from './stats.js'
import type { Teller } from './tell.js'

/** What it needs of the end that holds the connection. */
interface Holder extends Teller {
  readonly faceOf: FaceOf
  stats(connections: Iterable<Connection>): Stats
}

/** Behind `connection.kite`: the other end of one connection. */
export class RemoteSide implements Side {
  constructor(
    readonly teller: Holder,
    readonly callee: Connection,
  ) {}

  get info(): KiteInfo {
    return this.callee.info
  }

  get state(): KiteState {
    const { state } = this.callee
    return state === 'ended' ? 'closed' : state === 'suspended' ? 'reconnecting' : 'open'
  }

  get connections(): PublicConnection[] {
    return [this.teller.faceOf(this.callee)]
  }

  start(events: Emitter<KiteEvents>): void {
    const changed = (): unknown => events.emit('state', this.state)
    this.callee.follow({
      linked: (_, before) => before === 'suspended' && changed(),
      suspended: changed,
      ended: (_, error) => {
        changed()
        events.emit('close', error)
      },
    })
  }

  canCall(method: string): boolean {
    return this.callee.canCall(method)
  }

  offer(offers: Offer[]): void {
    this.callee.ownMethods().add(offers)
    this.callee.announceMethods()
  }

  use(middleware: Middleware): void {
    this.callee.ownMethods().use(middleware)
  }

  peer(): never {
    throw onlyCalls()
  }

  topic(): never {
    throw onlyCalls()
  }

  kontrolParts(): never {
    throw onlyCalls()
  }

  connect(): void {}

  async ready(): Promise<void> {
    if (this.callee.state === 'ended') throw closedHere()
  }

  disconnect(): Promise<void> {
    return this.close()
  }

  close(): Promise<void> {
    return this.teller.faceOf(this.callee).close()
  }

  stats(): Stats {
    return this.teller.stats(this.callee.state === 'ended' ? [] : [this.callee])
  }
}

const onlyCalls = (): TypeError => new TypeError('connection.kite only calls the other end')
