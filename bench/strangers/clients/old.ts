import { randomUUID } from 'node:crypto'
import type { Answer, Run } from '../run.js'
import { kiteKey } from '../target.js'
import { NO_ARGS, plain, record, type Value } from '../values.js'
import { type Caller, Client } from './client.js'
import type { Way } from './wire.js'

const REPLY = plain('[Function]')

/** Speaks as kite.js does: JSON, with the credentials in each request. */
export class OldClient extends Client implements Caller {
  readonly #kite = plain({ id: randomUUID(), name: 'stranger' })
  /** All of a request's envelope that comes before its arguments. */
  #envelope: Buffer | undefined

  constructor(
    run: Run,
    way: Way,
    readonly credentials: Value = plain(null),
  ) {
    super(run, way)
  }

  /** Makes a first, small request with the kite.key of the load's user. */
  static async logIn(run: Run, way: Way): Promise<OldClient> {
    const client = await new OldClient(run, way, plain(kiteKey(run.key()))).opened()
    await client.call('getKey', NO_ARGS)
    return client
  }

  call(method: string, withArgs: Value): Promise<Answer> {
    this.#envelope ??= Buffer.concat([
      record({ kite: this.#kite, authentication: this.credentials, responseCallback: REPLY }).json().subarray(0, -1),
      Buffer.from(',"withArgs":'),
    ])
    const rest = [this.#envelope, withArgs.json(), Buffer.from('}]}')]
    return this.request((id) => {
      const head = `{"method":"${method}","callbacks":{"${id}":["0","responseCallback"]},"links":[],"arguments":[`
      void this.send([Buffer.from(head), ...rest], false)
    })
  }

  protected override read(data: Buffer): void {
    const { method, arguments: args } = JSON.parse(String(data))
    // The router's own greeting, pings and questions call by name, and need no answer.
    if (typeof method === 'number') this.settle(method, args[0].error ?? undefined, args[0].result)
  }
}

/** Speaks plain dnode, which has no credentials. */
export class DnodeClient extends Client implements Caller {
  call(method: string, args: Value): Promise<Answer> {
    return this.request((id) => {
      const head = `{"method":"${method}","callbacks":{"${id}":["1"]},"arguments":[`
      void this.send([Buffer.from(head), args.json(), Buffer.from(',"[Function]"]}')], false)
    })
  }

  protected override read(data: Buffer): void {
    const { method, arguments: args } = JSON.parse(String(data))
    if (typeof method === 'number') this.settle(method, args[0] ?? undefined, args[1])
  }
}
