import { createHash } from 'node:crypto'

type Deliver = (subject: string, data: Uint8Array) => void

const digest = (subject: string, data: Uint8Array): string =>
  createHash('sha256').update(`${subject} `).update(data).digest('base64')

/**
 * Joins what two connections with the same subscriptions receive, so that each message is delivered once and in its
 * sender's order. The old one delivers until `cutOver`. The new one is held until then, and skips what the old one had.
 * A queue group would also deliver once, but picks a connection for each message, and so reorders them.
 */
export class Overlap {
  readonly #deliver: Deliver
  /** How many of each message only the old connection has brought. */
  readonly #delivered = new Map<string, number>()
  #held: Parameters<Deliver>[] | undefined = []

  constructor(deliver: Deliver) {
    this.#deliver = deliver
  }

  fromOld(subject: string, data: Uint8Array): void {
    if (!this.#held) return
    const key = digest(subject, data)
    this.#delivered.set(key, (this.#delivered.get(key) ?? 0) + 1)
    this.#deliver(subject, data)
  }

  fromNew(subject: string, data: Uint8Array): void {
    if (this.#held) return void this.#held.push([subject, data])
    const key = digest(subject, data)
    const copies = this.#delivered.get(key)
    if (copies) this.#delivered.set(key, copies - 1)
    else this.#deliver(subject, data)
  }

  cutOver(): void {
    const held = this.#held ?? []
    this.#held = undefined
    for (const message of held) this.fromNew(...message)
  }
}
