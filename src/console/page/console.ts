import type { Kite } from '../../kite/api.js'
import type { Listing } from '../../wire/registry.js'
import type { Viewer } from '../reports.js'
import { element, find, setText, showDetail } from './dom.js'
import { count } from './format.js'
import { isFound, toGroups } from './groups.js'
import { KiteView } from './kite-view.js'
import { KiteList } from './list.js'
import { type Circuit, MeshMap } from './map.js'
import { overviewView } from './overview.js'
import { poll } from './poll.js'
import { type ListedTopic, showTopic, TopicList, type TopicName } from './topics.js'

const TOPICS_EVERY = 2000

/** What the panel of details shows. */
interface Selection {
  kite?: KiteView
  topic?: TopicName
  overview?: true
}

/** The lists, the map and the details, for as long as one user is signed in. */
export class Console {
  readonly #kite: Kite
  readonly #kites = new Map<string, Listing>()
  readonly #list = new KiteList(
    find('#kites'),
    (id) => this.#openKite(id),
    () => this.#draw(),
  )
  readonly #map = new MeshMap((id) => this.#openKite(id))
  readonly #topicList = new TopicList((topic) => this.#openTopic(topic))
  #circuits: Circuit[] = []
  #topics: ListedTopic[] = []
  #selection: Selection = {}
  #deselected = new AbortController()
  #drawing = false

  constructor(kite: Kite) {
    this.#kite = kite
  }

  async start({ operator, shared }: Viewer, signedOut: AbortSignal): Promise<void> {
    const kite = this.#kite
    signedOut.addEventListener('abort', () => this.#deselected.abort())
    find('#search').oninput = () => this.#draw()
    find('#topic-tenant').hidden = !shared
    find('#overview').hidden = !operator
    find('#overview').onclick = () => this.#select((signal) => this.#overview(signal, showDetail))
    if (operator)
      this.#select((signal) =>
        this.#overview(signal, (title, ...parts) =>
          find('#detail').replaceChildren(element('h2', {}, title), ...parts),
        ),
      )
    new ResizeObserver(() => this.#draw()).observe(find('#map'))
    const { changes } = await kite.kontrol.watchKites()
    changes.on('register', (listing) => this.#change(() => this.#kites.set(listing.id, listing)))
    changes.on('deregister', ({ id }) => this.#change(() => this.#kites.delete(id)))
    const setCircuits = (circuits: Circuit[]): void => {
      this.#circuits = circuits
      this.#draw()
    }
    const setTopics = (topics: ListedTopic[]): void => {
      this.#topics = topics
      this.#draw()
    }
    void poll(signedOut, () => kite.tell('getCircuits'), setCircuits)
    void poll(signedOut, () => kite.tell('kite.topics'), setTopics, undefined, TOPICS_EVERY)
  }

  #change(edit: () => unknown): void {
    edit()
    this.#draw()
  }

  #overview(signal: AbortSignal, show: typeof showDetail): Selection {
    show('Overview', ...overviewView(this.#kite, signal))
    return { overview: true }
  }

  #openKite(id: string): void {
    const listing = this.#kites.get(id)
    if (!listing) return
    this.#select((signal) => {
      const view = new KiteView(this.#kite, listing, this.#kites, signal)
      view.onMoved = () => this.#draw()
      void poll(
        signal,
        () => this.#kite.kontrol.fetchKites({ query: { id: view.id } }),
        ([fresh]) => this.#refresh(fresh),
      )
      return { kite: view }
    })
  }

  /** A watcher does not tell of a kite that stays listed and changes, as when it offers more methods. */
  #refresh(fresh: Listing | undefined): void {
    const known = fresh && this.#kites.get(fresh.id)
    if (known && JSON.stringify(known) !== JSON.stringify(fresh)) this.#change(() => this.#kites.set(fresh.id, fresh))
  }

  #openTopic(topic: TopicName): void {
    this.#select((signal) => {
      void showTopic(this.#kite, topic, signal)
      return { topic }
    })
  }

  /** `show` is given a signal that aborts when something else is shown. */
  #select(show: (signal: AbortSignal) => Selection): void {
    this.#deselected.abort()
    this.#deselected = new AbortController()
    this.#selection = show(this.#deselected.signal)
    this.#draw()
  }

  #draw(): void {
    if (this.#drawing) return
    this.#drawing = true
    requestAnimationFrame(() => {
      this.#drawing = false
      const { kite, topic, overview = false } = this.#selection
      const words = find<HTMLInputElement>('#search').value.toLowerCase().match(/\S+/g) ?? []
      const found = [...this.#kites.values()].filter((listing) => isFound(words, listing))
      const groups = toGroups(found)
      const some = found.length === this.#kites.size ? '' : `${found.length} of `
      setText(find('#count'), `${some}${count(this.#kites.size, 'kite')}, ${count(this.#circuits.length, 'circuit')}`)
      kite?.update(this.#kites)
      find('#overview').ariaCurrent = String(overview)
      this.#list.draw(groups, kite?.id)
      this.#map.draw(groups, this.#circuits, kite?.id)
      this.#topicList.draw(this.#topics, words, topic)
    })
  }
}
