import { credentialsFor } from '../../gateway/bearer.js'
import type { Kite, KiteOptions } from '../../kite/api.js'
import { readDescription } from '../../methods/read-description.js'
import { INFO_FIELDS } from '../../wire/description.js'
import { isRecord } from '../../wire/error.js'
import type { Listing } from '../../wire/registry.js'
import { element, find } from './dom.js'
import { methodForm } from './form.js'
import { type Circuit, drawMap } from './map.js'
import { followTopics, showTopic } from './topics.js'

const TOKEN = 'kitemesh-token'
const MAX_LISTED = 200
const CIRCUITS_EVERY = 1000

/** The page, for as long as one kite of its own is connected. */
class Console {
  readonly #kites = new Map<string, Listing>()
  readonly #rows = new Map<string, HTMLElement>()
  #circuits: Circuit[] = []
  #selected: { id: string; gone: AbortController } | undefined
  #drawing = false

  constructor(readonly kite: Kite) {}

  async start(): Promise<void> {
    const { changes } = await this.kite.kontrol.watchKites()
    const change = (edit: () => unknown): void => {
      edit()
      this.draw()
    }
    changes.on('register', (listing) => change(() => this.#kites.set(listing.id, listing)))
    changes.on('deregister', ({ id }) => change(() => this.#kites.delete(id)))
    find('#search').oninput = () => this.draw()
    this.draw()
    void this.#followCircuits()
    void followTopics(this.kite, (name) => {
      this.#selected?.gone.abort()
      this.#selected = { id: '', gone: new AbortController() }
      this.draw()
      void showTopic(this.kite, name, this.#selected.gone.signal)
    })
  }

  draw(): void {
    if (this.#drawing) return
    this.#drawing = true
    requestAnimationFrame(() => {
      this.#drawing = false
      const words = find<HTMLInputElement>('#search').value.toLowerCase().split(/\s+/)
      const matches = [...this.#kites.values()]
        .filter((kite) =>
          words.every((word) =>
            [...INFO_FIELDS.map((field) => kite[field]), ...kite.methods].some((text) =>
              text.toLowerCase().includes(word),
            ),
          ),
        )
        .sort((a, b) => a.name.localeCompare(b.name) || a.id.localeCompare(b.id))
      find('#count').textContent =
        `${matches.length === this.#kites.size ? '' : `${matches.length} of `}${this.#kites.size} kites, ${this.#circuits.length} circuits`
      find('#left').hidden = !this.#selected?.id || this.#kites.has(this.#selected.id)
      this.#drawList(matches.slice(0, MAX_LISTED))
      drawMap(find('#map'), matches, this.#circuits, this.#selected?.id, (kite) => this.#select(kite))
    })
  }

  /** Rows are kept and not made anew, so that the keyboard's focus stays where it is. */
  #drawList(kites: Listing[]): void {
    const list = find('#kites')
    for (const [id, row] of this.#rows)
      if (!kites.some((kite) => kite.id === id)) {
        row.remove()
        this.#rows.delete(id)
      }
    for (const [at, kite] of kites.entries()) {
      const button = (): HTMLElement =>
        element(
          'button',
          { onclick: () => this.#select(kite) },
          element('b', {}, kite.name),
          element('small', {}, `${kite.version} · ${kite.hostname} · ${kite.id.slice(0, 8)}`),
        )
      const row = this.#rows.get(kite.id) ?? element('li', {}, button())
      this.#rows.set(kite.id, row)
      row.firstElementChild?.setAttribute('aria-current', String(kite.id === this.#selected?.id))
      if (list.children[at] !== row) list.insertBefore(row, list.children[at] ?? null)
    }
  }

  async #followCircuits(): Promise<void> {
    try {
      this.#circuits = await this.kite.tell('getCircuits')
      this.draw()
    } catch (error) {
      if ((error as { type?: string }).type === 'authenticationError') return
    }
    setTimeout(() => this.#followCircuits(), CIRCUITS_EVERY)
  }

  async #select(kite: Listing): Promise<void> {
    const gone = new AbortController()
    const peer = this.kite.peer(kite.id)
    this.#selected?.gone.abort()
    this.#selected = { id: kite.id, gone }
    this.draw()
    const facts = INFO_FIELDS.filter((field) => field !== 'name').map((field) =>
      element('div', {}, element('dt', {}, field), element('dd', {}, kite[field])),
    )
    const methods = element('div', { className: 'note' }, 'Asking for its methods…')
    const heading = element('h2', { tabIndex: -1 }, kite.name)
    find('#detail').replaceChildren(heading, element('dl', {}, ...facts), methods)
    heading.focus()
    const told: unknown = await peer.tell('kite.methods').catch((error: Error) => error)
    const names = Array.isArray(told)
      ? told.flatMap((each) => (isRecord(each) && typeof each.name === 'string' ? each.name : []))
      : kite.methods
    const builtin = (name: string): number => Number(name.startsWith('kite.'))
    const forms = names
      .toSorted((a, b) => builtin(a) - builtin(b))
      .map((name) => methodForm(peer, readDescription(name, told), gone.signal))
    methods.replaceWith(
      ...(told instanceof Error
        ? [element('p', { className: 'note' }, `It did not describe itself: ${told.message}`)]
        : []),
      ...forms,
    )
  }
}

/** Connects, and asks for a token whenever the router refuses the last one. */
export function run(connect: (options: KiteOptions) => Kite): void {
  const token = sessionStorage.getItem(TOKEN)
  const kite = connect({
    url: new URL('.', location.href).href,
    name: 'console',
    register: false,
    auth: token ? credentialsFor(token) : false,
  })
  const show = (state: string): void => {
    find('#state').textContent = find('#state').dataset.state = state
  }
  const refused = ({ type, message }: { type?: string; message: string }): void => {
    if (type !== 'authenticationError' && type !== 'permissionDenied') return
    show('signed out')
    find('main').hidden = true
    find('#login').hidden = false
    find('#refusal').textContent = token ? message : ''
    find('#token').focus()
  }
  find('#login').onsubmit = (event) => {
    event.preventDefault()
    sessionStorage.setItem(TOKEN, find<HTMLInputElement>('#token').value)
    location.reload()
  }
  kite
    .on('open', () => show('online'))
    .on('reconnecting', () => show('reconnecting'))
    .on('error', refused)
  kite.once('open', () => new Console(kite).start().catch(refused))
}
