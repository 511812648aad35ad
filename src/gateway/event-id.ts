import type { Position } from '../topics/batch.js'
import { toPosition } from '../topics/batch.js'
import type { Reception } from '../topics/reception.js'
import { attempt } from '../wire/error.js'

export const toEventId = (position: Position): string => [...position].map((place) => place.join(':')).join(',')

/** An id that we did not make gives a position that no listener knows, and so a gap. */
export function fromEventId(id: string): Position {
  const places = id
    .split(',')
    .map((place): [string, number] => [place.split(':')[0] as string, Number(place.split(':')[1])])
  return attempt(() => toPosition(new Map(places))) ?? new Map([['unknown', 0]])
}

/** The position that the client of an event stream has been sent. It lags the subscription's by the messages still queued. */
export class Bookmark {
  readonly #reception: Reception
  #position: Position
  /** The place of the message that was passed on last. */
  #passed: string

  constructor(reception: Reception) {
    this.#reception = reception
    this.#position = new Map(reception.start)
    this.#passed = String(reception.inbox.last)
  }

  get id(): string {
    return toEventId(this.#position)
  }

  /** The message that was read last is being sent. */
  pass(): void {
    const { last } = this.#reception.inbox
    this.#passed = String(last)
    this.#position.set(...last)
    this.#takeIn()
  }

  /** With no message on its way, it takes in the gaps and the changes of routers. Says whether there were any. */
  catchUp(): boolean {
    const before = this.id
    this.#takeIn()
    return this.id !== before
  }

  #takeIn(): void {
    const { inbox, position } = this.#reception
    if (position && !inbox.weight && String(inbox.last) === this.#passed) this.#position = new Map(position)
  }
}
