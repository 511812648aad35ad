import { Queue } from '../../util/queue.js'
import { toJson } from '../../wire/json-view.js'
import { element, setText } from './dom.js'
import { count } from './format.js'

const MAX_LINES = 200
const MAX_LINE_LENGTH = 20_000
/** The most that is kept for saving: lines, and their characters. The latest line is kept whatever its length. */
const [MAX_KEPT_LINES, MAX_KEPT_LENGTH] = [100_000, 32 * 1024 * 1024]

type Kind = 'result' | 'item' | 'callback' | 'error' | 'status'

/** What one call has given. The box shows the latest of it, and `save` offers the whole as a file. */
export class Output {
  readonly #box = element('ol', {
    className: 'output',
    ariaLabel: 'Output',
    ariaLive: 'polite',
    hidden: true,
    tabIndex: 0,
  })
  readonly #cut = element('p', { className: 'note' })
  readonly view = element('div', {}, this.#box, this.#cut)
  readonly save = element('button', { type: 'button', hidden: true, onclick: () => this.#download() }, 'Save')
  readonly #name: string
  #kept = new Queue<string>()
  #keptLength = 0
  #values = 0
  #lines = 0
  /** A result that is a file, which is saved as it is. */
  #file: Blob | undefined

  constructor(name: string) {
    this.#name = name
  }

  clear(): void {
    this.#box.replaceChildren()
    this.#cut.replaceChildren()
    this.#box.hidden = this.save.hidden = true
    this.#kept = new Queue()
    this.#keptLength = this.#values = this.#lines = 0
    this.#file = undefined
  }

  /** An `error` or a `status` is text, and is not saved. */
  print(kind: Kind, label: string, value: unknown): void {
    const box = this.#box
    const isText = kind === 'error' || kind === 'status'
    const text = isText ? String(value) : toJson(value, kind === 'result' ? 2 : undefined)
    if (!isText) this.#keep(kind === 'result' ? toJson(value) : text)
    if (kind === 'result' && value instanceof Blob) this.#file = value
    const atEnd = box.scrollTop + box.clientHeight >= box.scrollHeight - 4
    const long = text.length > MAX_LINE_LENGTH
    const shown = element('pre', {}, long ? `${text.slice(0, MAX_LINE_LENGTH)}…` : text)
    box.hidden = false
    box.append(element('li', { className: kind }, element('b', {}, label), shown))
    if (++this.#lines > MAX_LINES) box.firstElementChild?.remove()
    if (atEnd && this.#lines > 1) box.scrollTop = box.scrollHeight
    const saved = this.#kept.size < this.#values ? `the last ${count(this.#kept.size, 'value')}` : 'the whole'
    if (this.#lines > MAX_LINES) setText(this.#cut, `Only the last ${MAX_LINES} lines are shown. Save gives ${saved}.`)
    else if (long) setText(this.#cut, `Cut short, from ${count(text.length, 'character')}. Save gives ${saved}.`)
  }

  #keep(json: string): void {
    const kept = this.#kept
    kept.push(json)
    this.#keptLength += json.length
    this.#values++
    while (kept.size > MAX_KEPT_LINES || (kept.size > 1 && this.#keptLength > MAX_KEPT_LENGTH))
      this.#keptLength -= (kept.shift() as string).length
    this.save.hidden = false
  }

  #download(): void {
    const lines = Array.from({ length: this.#kept.size }, (_, at) => `${this.#kept.at(at)}\n`)
    // A kite chooses a file's type, and the browser must not open it as a page of this origin.
    const href = URL.createObjectURL(new Blob(this.#file ? [this.#file] : lines, { type: 'application/octet-stream' }))
    const extension = this.#file ? 'bin' : lines.length > 1 ? 'jsonl' : 'json'
    element('a', { href, download: `${this.#name}.${extension}` }).click()
    setTimeout(() => URL.revokeObjectURL(href), 60_000)
  }
}
