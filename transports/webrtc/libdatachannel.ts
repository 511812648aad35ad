import { EventEmitter } from 'node:events'
import { networkInterfaces } from 'node:os'
import { randomHex } from '../../src/util/bytes.js'
import type { SimplePeer } from './channel.js'

export interface IceServer {
  urls: string | string[]
  username?: string
  credential?: string
}

interface Channel {
  isOpen(): boolean
  sendMessageBinary(bytes: Uint8Array): unknown
  close(): void
  onOpen(handler: () => void): void
  onMessage(handler: (message: string | Uint8Array) => void): void
  onError(handler: (message: string) => void): void
  onClosed(handler: () => void): void
}

interface Connection {
  createDataChannel(label: string): Channel
  setRemoteDescription(sdp: string, type: string): void
  addRemoteCandidate(candidate: string, mid: string): void
  close(): void
  onLocalDescription(handler: (sdp: string, type: string) => void): void
  onLocalCandidate(handler: (candidate: string, mid: string) => void): void
  onStateChange(handler: (state: string) => void): void
  onDataChannel(handler: (channel: Channel) => void): void
}

/** What we use of node-datachannel. Its own types would be missing wherever the optional package is. */
export interface NodeDataChannel {
  PeerConnection: new (name: string, config: { iceServers: string[]; bindAddress?: string }) => Connection
}

/** Those of simple-peer's settings that apply. */
export interface PeerSettings {
  initiator: boolean
  config: { iceServers: readonly IceServer[] }
}

interface Signal {
  type?: string
  sdp?: string
  candidate?: { candidate?: string; sdpMid?: string | null; sdpMLineIndex?: number }
}

const MAX_TURN_SERVERS = 2
const OVER_UDP = /^(stun|turn):[^?@]+(\?transport=udp)?$/i

/** Whether it can use all these TURN servers. It has no TCP or TLS, and would pass over the rest in silence. */
export function canUse(servers: readonly IceServer[]): boolean {
  const urls = servers.flatMap(({ urls }) => urls)
  return urls.every((url) => OVER_UDP.test(url)) && urls.filter((url) => /^turn/i.test(url)).length <= MAX_TURN_SERVERS
}

function toUrls({ urls, username = '', credential = '' }: IceServer): string[] {
  const login = `${encodeURIComponent(username)}:${encodeURIComponent(credential)}@`
  return [urls].flat().map((url) => url.replace(/^turn:/i, () => `turn:${login}`).replace(/^stun:/i, 'stun:'))
}

const hasNetwork = (): boolean =>
  Object.values(networkInterfaces()).some((addresses) => addresses?.some(({ internal }) => !internal))

/** Keeps candidates back until a description has passed. */
class Candidates {
  #early: (() => void)[] | undefined = []

  get described(): boolean {
    return !this.#early
  }

  add(pass: () => void): void {
    if (this.#early) this.#early.push(pass)
    else pass()
  }

  release(): void {
    const early = this.#early ?? []
    this.#early = undefined
    for (const pass of early) pass()
  }
}

/** One data channel of node-datachannel, with the events and signals of a simple-peer. Its callbacks come in any order. */
export class LibDataChannelPeer extends EventEmitter implements SimplePeer {
  connected = false
  destroyed = false
  readonly #connection: Connection
  readonly #ours = new Candidates()
  readonly #theirs = new Candidates()
  #channel: Channel | undefined

  constructor({ PeerConnection }: NodeDataChannel, { initiator, config }: PeerSettings) {
    super()
    // libdatachannel offers a loopback candidate only if it is bound to that address.
    const bound = hasNetwork() ? {} : { bindAddress: '127.0.0.1' }
    const connection = new PeerConnection('kite', { iceServers: config.iceServers.flatMap(toUrls), ...bound })
    this.#connection = connection
    connection.onLocalDescription((sdp, type) => {
      this.#report('signal', { type, sdp })
      if (!initiator) this.#ours.release()
    })
    connection.onLocalCandidate((line, sdpMid) => {
      const candidate = { candidate: line.replace(/^a=/, ''), sdpMid, sdpMLineIndex: 0 }
      this.#ours.add(() => this.#report('signal', { type: 'candidate', candidate }))
    })
    connection.onStateChange((state) => {
      if (state === 'failed') this.#report('error', new Error('Connection failed'))
      else if (state === 'closed') this.#report('close')
    })
    connection.onDataChannel((channel) => (this.#channel || this.destroyed ? channel.close() : this.#use(channel)))
    if (initiator) this.#use(connection.createDataChannel(randomHex(8)))
  }

  signal({ type, sdp, candidate }: Signal): void {
    // A second description would renegotiate.
    if (sdp && !this.#theirs.described) {
      this.#connection.setRemoteDescription(sdp, String(type))
      this.#theirs.release()
      // An answer is given to ICE before its fingerprint is stored. If the other end could already reach this one, its
      // certificate might come between the two, and be refused. So an offer's candidates follow the answer.
      if (type === 'answer') this.#ours.release()
    }
    const line = candidate?.candidate
    if (line) this.#theirs.add(() => this.#try(line, candidate.sdpMid ?? '0'))
  }

  send(bytes: Uint8Array): void {
    this.#channel?.sendMessageBinary(bytes)
  }

  destroy(): void {
    if (this.destroyed) return
    this.destroyed = true
    this.connected = false
    this.#channel?.close()
    this.#connection.close()
  }

  #try(candidate: string, mid: string): void {
    try {
      this.#connection.addRemoteCandidate(candidate, mid)
    } catch {
      // Ignore a candidate that libdatachannel does not understand. The others may still work.
    }
  }

  #use(channel: Channel): void {
    const opened = (): void => {
      if (this.connected || this.destroyed) return
      this.connected = true
      this.#report('connect')
    }
    this.#channel = channel
    channel.onOpen(opened)
    channel.onMessage((message) => typeof message !== 'string' && this.#report('data', message))
    channel.onError((message) => this.#report('error', new Error(message)))
    channel.onClosed(() => this.#report('close'))
    if (channel.isOpen()) opened()
  }

  #report(event: string, value?: unknown): void {
    if (!this.destroyed) this.emit(event, value)
  }
}
