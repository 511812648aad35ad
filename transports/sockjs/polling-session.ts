import type { ServerResponse } from 'node:http'
import { HIGH_WATER, type Link, type LinkFault, type LinkReceiver, MAX_LINK_MESSAGE } from '../../src/link/link.js'
import { after, soon, type Timer } from '../../src/util/time.js'
import { destroyWhenStalled } from '../closing.js'
import { closeFrame, HEARTBEAT_FRAME, OPEN_FRAME } from './frames.js'

/** An idle poll is answered with a heartbeat after this long, and a session that is not polled for as long is over. */
const POLL_WAIT = 10_000
/** A streaming response ends at this size, so that the client can free it. */
const STREAM_BYTES = 128 * 1024

/** The estimated memory of one HTTP request, not counting its body. */
const SEND_BYTES = 16 * 1024

/** Answers a request that sends to a session which is not there. */
export const noSession = (response: ServerResponse, reason: string | undefined): ServerResponse =>
  response.writeHead(404, { 'Content-Type': 'text/plain; charset=UTF-8' }).end(reason)

/** The server's side of one SockJS session over xhr. */
export class PollingSession implements Link {
  readonly name = 'sockjs'
  maxBody = 2 * MAX_LINK_MESSAGE
  #receiver: LinkReceiver | undefined
  #poll: { response: ServerResponse; room: number } | undefined
  #opened = false
  /** The requests that are sending, and those answers to polls that are still being written, with their sizes. */
  readonly #requests = new Map<ServerResponse, number>()
  /** Each as JSON. */
  #queue: string[] = []
  #queued = 0
  #reason: string | undefined
  #timer: Timer | undefined
  #cancelDestroy: (() => void) | undefined

  /** `onEnd` is given the reason, if the session was closed for one. */
  constructor(readonly onEnd: (reason: string | undefined) => void) {}

  start(receiver: LinkReceiver): void {
    this.#receiver = receiver
  }

  get heldBytes(): number {
    let bytes = this.#queued
    for (const [response, size] of this.#requests) bytes += size + response.writableLength
    return bytes
  }

  /** Counts a request in `heldBytes` until its response closes. Returns a function to call as its body grows. */
  account(response: ServerResponse): (bytes: number) => void {
    const grow = (bytes: number): void => {
      const before = this.#requests.get(response)
      if (before !== undefined) this.#requests.set(response, before + bytes)
      this.#receiver?.alive?.(bytes)
    }
    this.#requests.set(response, 0)
    grow(SEND_BYTES)
    response.on('close', () => this.#requests.delete(response))
    return grow
  }

  fail(error: Error): void {
    this.#end(error)
  }

  deliver(messages: string[]): void {
    for (const message of messages) this.#receiver?.message(message)
  }

  /** Takes a request that waits for frames. A streaming one gets several. Returns false if another is waiting. */
  poll(response: ServerResponse, streaming: boolean): boolean {
    if (this.#poll) {
      response.end('c[2010,"Another connection still open"]\n')
      return false
    }
    this.account(response)
    if (streaming) response.write(`${HEARTBEAT_FRAME.repeat(2048)}\n`)
    this.#poll = { response, room: streaming ? STREAM_BYTES : 0 }
    // SockJS has no other goodbye from a client.
    response.on('close', () => this.#poll?.response === response && this.#end())
    this.#wait()
    if (!this.#opened) this.#write(OPEN_FRAME)
    this.#opened = true
    this.#flush()
    return true
  }

  send(message: Uint8Array | string): boolean {
    if (this.#cancelDestroy || !this.#receiver) return false
    const json = JSON.stringify(message)
    if (this.#queue.push(json) === 1) soon(() => this.#flush())
    this.#queued += json.length
    return this.#queued < HIGH_WATER
  }

  close(fault?: LinkFault, reason?: string): void {
    if (!this.#receiver) return
    this.#cancelDestroy ??= destroyWhenStalled(
      () => this.#queued,
      () => this.#end(),
    )
    this.#reason ??= reason
    soon(() => (fault ? this.#end() : this.#flush()))
  }

  limit(bytes: number): void {
    this.maxBody = bytes
  }

  #flush(): void {
    const wasFull = this.#queued >= HIGH_WATER
    while (this.#poll && this.#queue.length) {
      let [count, size] = [0, 0]
      while (count < this.#queue.length && size < STREAM_BYTES) size += (this.#queue[count++] as string).length
      this.#queued -= size
      this.#write(`a[${this.#queue.splice(0, count).join()}]`)
    }
    if (this.#cancelDestroy && this.#poll) this.#end()
    else if (wasFull && this.#queued < HIGH_WATER) this.#receiver?.drain()
  }

  #write(frame: string): void {
    const poll = this.#poll
    if (!poll) return
    poll.room -= frame.length
    if (poll.room > 0) poll.response.write(`${frame}\n`)
    else {
      this.#poll = undefined
      poll.response.end(`${frame}\n`)
    }
    this.#wait()
  }

  #wait(): void {
    clearTimeout(this.#timer)
    this.#timer = after(POLL_WAIT, () =>
      this.#poll ? this.#write(HEARTBEAT_FRAME) : this.#end(new Error('the client stopped polling')),
    )
  }

  #end(error?: Error): void {
    const receiver = this.#receiver
    this.#poll?.response.end(`${closeFrame(this.#reason)}\n`)
    // End the session's requests, whose memory would no longer be counted. One that is fully answered gets time to be
    // flushed.
    for (const response of this.#requests.keys())
      if (!response.writableEnded) (response.headersSent ? response : noSession(response, this.#reason)).destroy()
      else
        response.once(
          'close',
          destroyWhenStalled(
            () => 0,
            () => response.destroy(),
          ),
        )
    this.#receiver = this.#poll = undefined
    this.#queue = []
    clearTimeout(this.#timer)
    this.#cancelDestroy?.()
    if (receiver) this.onEnd(this.#reason)
    receiver?.close(error)
  }
}
