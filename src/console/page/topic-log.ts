import type { Topic, TopicMessage } from '../../kite/topic-types.js'
import { toJson } from '../../wire/json-view.js'
import { element } from './dom.js'

/** How many messages are shown at first, and added by each click. */
const PAGE = 50
const MAX_LINES = 200

const row = (at: Date, text: string): HTMLElement =>
  element('p', {}, element('time', { dateTime: at.toJSON() }, at.toLocaleString()), element('span', {}, text))

function messageRow({ value, from, cursor, at }: TopicMessage): HTMLElement {
  const line = row(at, `${from.username ?? from.name}: ${toJson(value)}`)
  line.dataset.cursor = cursor
  return line
}

/** A topic's messages, newest first, above a button that loads earlier ones. */
export class TopicLog {
  readonly #topic: Topic
  readonly #lines = element('div')
  readonly #earlier = element('button', { hidden: true, onclick: () => this.#loadEarlier() }, 'Load earlier messages')
  readonly view = element('div', { className: 'log' }, this.#lines, this.#earlier)
  /** Past this many lines, a new one pushes the oldest out. Each click makes room for what it loads. */
  #capacity = MAX_LINES
  #received = 0

  constructor(topic: Topic) {
    this.#topic = topic
  }

  async follow(signal: AbortSignal): Promise<void> {
    try {
      const messages = await this.#topic.subscribe({ last: PAGE, signal })
      messages.on('gap', () => this.note('Some messages are no longer kept'))
      for await (const message of messages) {
        this.#prepend(messageRow(message))
        if (++this.#received === PAGE) this.#earlier.hidden = false
      }
    } catch (error) {
      this.note((error as Error).message)
    }
  }

  note(text: string): void {
    this.#prepend(Object.assign(row(new Date(), text), { className: 'note' }))
  }

  #prepend(line: HTMLElement): void {
    this.#lines.prepend(line)
    // While a page is being loaded, the line that it follows must stay.
    if (this.#earlier.disabled) return
    while (this.#lines.children.length > this.#capacity) {
      this.#lines.lastElementChild?.remove()
      this.#earlier.hidden = false
    }
  }

  async #loadEarlier(): Promise<void> {
    const before = [...this.#lines.querySelectorAll<HTMLElement>('[data-cursor]')].at(-1)?.dataset.cursor
    this.#earlier.disabled = true
    try {
      const messages = await this.#topic.history({ before, limit: PAGE })
      this.#lines.append(...messages.reverse().map(messageRow))
      this.#capacity += messages.length
      this.#earlier.hidden = messages.length < PAGE
    } catch (error) {
      this.note((error as Error).message)
    } finally {
      this.#earlier.disabled = false
    }
  }
}
