import { spawn } from 'node:child_process'
import { EventEmitter } from 'node:events'
import type { Duplex } from 'node:stream'
import { noop } from '../../src/link/time.js'
import type { SimplePeer } from './channel.js'
import { type Kind, type Tell, talkOver } from './helper-messages.js'

/** What a helper runs: a script, which is no file so that it survives bundling, and where that finds wrtc. */
export interface Program {
  readonly source: string
  readonly wrtc: string
}

/** One helper process, from its first peer to its last. */
class Helper {
  readonly order: Tell = noop
  readonly #pipe: Duplex | undefined
  readonly #peers = new Map<number, HelpedPeer>()
  #lastId = 0
  #over = false

  constructor({ source, wrtc }: Program) {
    const child = spawn(process.execPath, ['-', 'kitemesh-webrtc-helper', wrtc], {
      stdio: ['pipe', 'ignore', 'ignore', 'overlapped'],
      windowsHide: true,
    })
      .on('error', (error) => this.#fail(`could not start: ${error.message}`))
      .on('exit', (code, signal) => this.#fail(`ended with ${signal ?? code}`))
    // One that cannot be written to is about to be reported as ended.
    child.stdin?.on('error', noop).end(source)
    this.#pipe = child.stdio?.[3] as Duplex | undefined
    if (this.#pipe) this.order = talkOver(this.#pipe, (id, event, value) => this.#peers.get(id)?.report(event, value))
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
    this.order(id, 'destroy')
    if (last) this.#pipe?.end()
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
    helper.order(this.#id, 'make', settings)
  }

  signal(data: unknown): void {
    this.helper.order(this.#id, 'signal', data)
  }

  send(bytes: Uint8Array): void {
    this.helper.order(this.#id, 'send', bytes)
  }

  destroy(): void {
    if (!this.destroyed) this.helper.remove(this.#id)
    this.destroyed = true
    this.connected = false
  }

  report(event: Kind, value: unknown): void {
    if (event === 'connect') this.connected = true
    if (event === 'error' || event === 'close') this.destroy()
    this.emit(event, event === 'error' ? new Error(String(value)) : value)
  }
}

/** Shared by the kites of this process on purpose: each would otherwise cost a process. */
let shared: Helper | undefined

/**
 * Makes a peer in a helper process. wrtc 0.10 can crash when the other end closes a channel during a
 * send, which no caller can rule out. There that costs only the direct connections, and not this process.
 */
export function helpedPeer(program: Program, settings: object): SimplePeer {
  if (!shared || shared.over) shared = new Helper(program)
  return new HelpedPeer(shared, settings)
}
