import { type ChildProcess, fork } from 'node:child_process'
import { EventEmitter } from 'node:events'
import { noop } from '../../src/link/time.js'
import type { SimplePeer } from './channel.js'
import type { Order, Report } from './helper-messages.js'

/** One helper process, from its first peer to its last. */
class Helper {
  readonly #child: ChildProcess
  readonly #peers = new Map<number, HelpedPeer>()
  #lastId = 0
  #over = false

  constructor(script: string) {
    this.#child = fork(script, {
      serialization: 'advanced',
      execArgv: [],
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    })
      .on('message', ([id, event, value]: Report) => this.#peers.get(id)?.report(event, value))
      .on('error', (error) => this.#fail(`could not start: ${error.message}`))
      .on('exit', (code, signal) => this.#fail(`ended with ${signal ?? code}`))
  }

  get over(): boolean {
    return this.#over
  }

  add(peer: HelpedPeer): number {
    this.#peers.set(++this.#lastId, peer)
    return this.#lastId
  }

  remove(id: number): void {
    const last = this.#peers.delete(id) && !this.#peers.size
    this.#over ||= last
    this.order([id, 'destroy'], () => last && this.#child.connected && this.#child.disconnect())
  }

  /** A helper that cannot be written to is about to be reported as ended. */
  order(order: Order, written: () => void = noop): void {
    if (this.#child.connected) this.#child.send(order, written)
  }

  #fail(how: string): void {
    this.#over = true
    for (const peer of [...this.#peers.values()]) peer.report('error', `the WebRTC helper process ${how}`)
  }
}

/** Stands for a simple-peer in the helper. */
class HelpedPeer extends EventEmitter implements SimplePeer {
  connected = false
  destroyed = false
  readonly #id: number

  constructor(
    readonly helper: Helper,
    settings: object,
  ) {
    super()
    this.#id = helper.add(this)
    helper.order([this.#id, 'make', settings])
  }

  signal(data: unknown): void {
    this.helper.order([this.#id, 'signal', data])
  }

  send(bytes: Uint8Array): void {
    this.helper.order([this.#id, 'send', bytes])
  }

  destroy(): void {
    if (!this.destroyed) this.helper.remove(this.#id)
    this.destroyed = true
    this.connected = false
  }

  report(event: Report[1], value: unknown): void {
    if (event === 'connect') this.connected = true
    if (event === 'error' || event === 'close') this.destroy()
    this.emit(event, event === 'error' ? new Error(String(value)) : value)
  }
}

/** Shared by the kites of this process on purpose: each would otherwise cost a process. */
let shared: Helper | undefined

/**
 * Makes a peer in a helper process that runs `script`. wrtc 0.10 can crash when the other end closes a channel during a
 * send, which no caller can rule out. There that costs only the direct connections, and not this process.
 */
export function helpedPeer(script: string, settings: object): SimplePeer {
  if (!shared || shared.over) shared = new Helper(script)
  return new HelpedPeer(shared, settings)
}
