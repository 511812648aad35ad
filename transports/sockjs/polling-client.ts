import { HIGH_WATER, type Link, type LinkFault, type LinkReceiver, MAX_LINK_MESSAGE } from '../../src/link/link.js'
import { pause, soon } from '../../src/util/time.js'
import { destroyWhenStalled } from '../closing.js'

/** Go's server may refuse a poll that follows the last one at once, as "another connection still open". */
const POLL_COLLISION = /^c\[2010,/
const COLLISION_PAUSE = 20
const MAX_COLLISIONS = 50
/** Small messages share a request up to this size. */
const MAX_BODY = 64 * 1024

/** Makes one POST request, and resolves when the head of its response has come. */
export type Post = (
  url: string,
  body: string | undefined,
  signal: AbortSignal,
) => Promise<{ status: number; chunks: AsyncIterable<Uint8Array> }>

/** A listener's refusal is one short line that ends in the name of a limit. Any other body is left out. */
async function limitNamedIn(chunks: AsyncIterable<Uint8Array>): Promise<string> {
  for await (const chunk of chunks) {
    const text = new TextDecoder().decode(chunk.subarray(0, 256))
    return /^[ -~]+\([\w.]+\)$/.test(text) ? `: ${text}` : ''
  }
  return ''
}

/** SockJS's xhr-polling, as a client. It takes and gives SockJS frames, so it goes under a `FramedLink`. */
export class PollingClientLink implements Link {
  readonly name = 'sockjs'
  readonly #stop = new AbortController()
  readonly #queue: string[] = []
  #receiver: LinkReceiver | undefined
  #state: 'opening' | 'idle' | 'posting' = 'opening'
  #queued = 0
  #limit = 2 * MAX_LINK_MESSAGE
  #cancelDestroy: (() => void) | undefined

  constructor(
    readonly urlOf: (action: string) => string,
    readonly post: Post,
  ) {}

  start(receiver: LinkReceiver): void {
    this.#receiver = receiver
    this.#poll().catch((error) => this.#end(error))
  }

  send(frame: Uint8Array | string): boolean {
    if (this.#cancelDestroy || !this.#receiver) return false
    this.#queue.push(frame as string)
    this.#queued += frame.length
    this.#post()
    return this.#queued < HIGH_WATER
  }

  close(fault?: LinkFault): void {
    if (!this.#receiver) return
    this.#cancelDestroy ??= destroyWhenStalled(
      () => this.#queued,
      () => this.#end(),
    )
    if (fault || !this.#queued) soon(() => this.#end())
  }

  limit(bytes: number): void {
    this.#limit = bytes
  }

  async #request(action: string, body?: string): Promise<string> {
    const { status, chunks } = await this.post(this.urlOf(action), body, this.#stop.signal)
    const why = status === 404 || status === 429 ? await limitNamedIn(chunks) : ''
    if (status >= 300) throw new Error(`the server answered HTTP ${status}${why}`)
    const decoder = new TextDecoder()
    let text = ''
    for await (const chunk of chunks) {
      text += decoder.decode(chunk, { stream: true })
      if (text.length > this.#limit + HIGH_WATER) throw new Error('a message is over the size limit')
    }
    return text
  }

  async #poll(): Promise<void> {
    for (let collisions = 0; this.#receiver; ) {
      const frame = (await this.#request('xhr')).trimEnd()
      if (POLL_COLLISION.test(frame) && ++collisions < MAX_COLLISIONS) {
        await pause(COLLISION_PAUSE)
        continue
      }
      collisions = 0
      if (this.#state === 'opening') {
        if (frame !== 'o') throw new Error('the server does not speak SockJS')
        this.#state = 'idle'
        this.#post()
      }
      this.#receiver?.message(frame)
    }
  }

  /** One request at a time, which keeps the order. */
  #post(): void {
    if (this.#state !== 'idle' || !this.#queue.length) return
    let size = 0
    const tooMany = this.#queue.findIndex((frame, at) => {
      size += frame.length
      return at > 0 && size > MAX_BODY
    })
    const frames = this.#queue.splice(0, tooMany < 0 ? Infinity : tooMany)
    this.#state = 'posting'
    this.#request('xhr_send', `[${frames.map((frame) => frame.slice(1, -1)).join()}]`).then(
      () => {
        this.#state = 'idle'
        for (const frame of frames) this.#queued -= frame.length
        this.#post()
        if (!this.#queued && this.#cancelDestroy) this.#end()
        else if (this.#queued < HIGH_WATER) this.#receiver?.drain()
      },
      (error) => this.#end(error),
    )
  }

  #end(error?: Error): void {
    const receiver = this.#receiver
    this.#receiver = undefined
    this.#cancelDestroy?.()
    this.#stop.abort()
    receiver?.close(error)
  }
}
