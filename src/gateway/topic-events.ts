import { conceal } from '../connection/failures.js'
import type { Settings } from '../connection/settings.js'
import type { Log } from '../report/logger.js'
import type { Reception } from '../topics/reception.js'
import { nextTask } from '../util/time.js'
import { asRefusal, isKiteError, originOf } from '../wire/error.js'
import { toWholeJson } from '../wire/json-view.js'
import { type EventStream, errorEvent, type ServerEvent } from './events.js'

/**
 * One subscription as server-sent events. A client resumes after the last id that it has had, so an id is sent only once
 * every message and gap before it has been.
 */
export class TopicEvents {
  readonly #reception: Reception
  readonly #events: EventStream
  readonly #settings: Settings
  readonly #log: Log
  #lastId: string | undefined
  /** `sending`: a message has left the inbox, and the client has yet to take it. */
  #state: 'starting' | 'idle' | 'sending' = 'starting'
  #gapAtStart = false

  /** To be made before the reception has started, so that it hears of every gap. */
  constructor(reception: Reception, events: EventStream, settings: Settings, log: Log) {
    this.#reception = reception
    this.#events = events
    this.#settings = settings
    this.#log = log
    reception.subscription.on('gap', () => {
      if (this.#state === 'starting') this.#gapAtStart = true
      else this.#tellGap()
    })
  }

  /** Resolves when the subscription has started. Nothing is written until then, so a failure can still have its status. */
  started(): Promise<void> {
    return this.#reception.started.catch((thrown) => Promise.reject(this.#masked(thrown)))
  }

  /** Sends events until the subscription ends, as fast as the client reads. */
  async send(): Promise<void> {
    const [reception, events] = [this.#reception, this.#events]
    const { subscription } = reception
    this.#state = 'idle'
    this.#lastId = reception.firstCursor
    if (this.#gapAtStart) this.#tellGap()
    events.tell(this.#event('members', subscription.members, this.#lastId))
    for (const event of ['join', 'leave', 'update'] as const)
      subscription.on(event, (member) => events.tell(this.#event(event, member)))
    // In a later task, by when the loop has a message that went straight to its read.
    reception.onBatch = () => nextTask(() => this.#tellPosition())
    try {
      for await (const message of subscription) {
        this.#state = 'sending'
        this.#lastId = message.cursor
        await events.send(this.#event(undefined, message, message.cursor))
        this.#state = 'idle'
        this.#tellPosition()
      }
    } catch (thrown) {
      throw this.#masked(thrown)
    }
  }

  #tellGap(): void {
    this.#events.tell({ event: 'gap', data: 'null' })
  }

  /** The position also moves with no message, as past a gap. An inbox that has ended may have dropped what it held. */
  #tellPosition(): void {
    const { inbox, cursor } = this.#reception
    if (this.#state !== 'idle' || inbox.cost || inbox.ended || cursor === this.#lastId) return
    this.#lastId = cursor
    this.#events.tell({ id: cursor })
  }

  /** A reception quotes whatever its store has thrown, which is not for the client unless it was a `KiteError`. */
  #masked(thrown: unknown): unknown {
    if (!isKiteError(thrown) || isKiteError(originOf(thrown))) return thrown
    return conceal(thrown, 'The store of topics failed', this.#log)
  }

  /** What JSON cannot hold gives an error in its place. Ending the stream would only bring the client back to it. */
  #event(event: string | undefined, value: unknown, id?: string): ServerEvent {
    try {
      return { id, event, data: toWholeJson(value, event ?? 'message', { types: this.#settings.types }) }
    } catch (thrown) {
      return errorEvent(asRefusal('sendError', thrown), id)
    }
  }
}
