import type { Kite, Peer } from '../../kite/api.js'
import { readDescription } from '../../methods/read-description.js'
import { INFO_FIELDS } from '../../wire/description.js'
import { isRecord } from '../../wire/error.js'
import { toJson } from '../../wire/json-view.js'
import type { Listing } from '../../wire/registry.js'
import { MAY_CALL } from '../reports.js'
import { activityView } from './activity.js'
import { element, Keyed, note, setChildren, setText, showDetail } from './dom.js'
import { type Callee, MethodForm } from './form.js'
import { groupKey, labelsOf } from './groups.js'

/** Whether two kites are of one service, so that either may stand in for the other. */
const sameService = (a: Listing, b: Listing): boolean =>
  groupKey(a) === groupKey(b) && a.username === b.username && a.environment === b.environment

/** One kite: what it says of itself, its recent calls, and a form for each method. It follows the kite through a deploy. */
export class KiteView implements Callee {
  /** Told when the user has moved it to another kite. */
  onMoved: (() => void) | undefined
  readonly #kite: Kite
  readonly #facts = element('dl')
  readonly #successor = element('button', { hidden: true })
  readonly #left = element(
    'p',
    { role: 'alert', className: 'error', hidden: true },
    'This kite has left the mesh. ',
    this.#successor,
  )
  readonly #methods = element('div', {}, note('Asking for its methods…'))
  /** By their descriptions, so that what was typed outlasts a deploy which does not change the method. */
  readonly #made = new Keyed<MethodForm>()
  #forms: MethodForm[] = []
  #listing: Listing
  /** The kites of its service that ran beside it when it was opened. None of them is its successor. */
  readonly #siblings: Set<string>

  constructor(kite: Kite, listing: Listing, listed: ReadonlyMap<string, Listing>, signal: AbortSignal) {
    this.#kite = kite
    this.#listing = listing
    this.#siblings = new Set([...listed.values()].filter((other) => sameService(other, listing)).map(({ id }) => id))
    const activity = activityView(kite, () => this.id, signal)
    showDetail(listing.name, this.#left, this.#facts, activity, element('h3', {}, 'Methods'), this.#methods)
    signal.addEventListener('abort', () => this.#stop(this.#forms))
    void this.#load(listing)
  }

  get id(): string {
    return this.#listing.id
  }

  get peer(): Peer {
    return this.#kite.peer(this.id)
  }

  /** A kite that ignores what its callbacks answer learns that they are dead only from the end of the session. */
  callbacksStopped(): void {
    if (!this.#forms.every(({ idle }) => idle)) return
    for (const connection of this.#kite.connections) if (connection.info.id === this.id) void connection.close()
  }

  /** A new kite on the same host takes this one's place. One on another host is only offered, as calls would run there. */
  update(listed: ReadonlyMap<string, Listing>): void {
    const last = this.#listing
    const others = listed.has(last.id) ? [] : [...listed.values()].filter((other) => sameService(other, last))
    const current =
      listed.get(last.id) ?? others.find(({ id, hostname }) => hostname === last.hostname && !this.#siblings.has(id))
    const offered = current ? undefined : others.at(-1)
    this.#left.hidden = !!current
    this.#successor.hidden = !offered
    if (offered) {
      setText(this.#successor, `Open the one on ${offered.hostname}`)
      this.#successor.onclick = () => {
        this.#left.parentElement?.querySelector('h2')?.focus()
        void this.#load(offered)
        this.update(listed)
        this.onMoved?.()
      }
    }
    if (current && current !== last) void this.#load(current)
  }

  async #load(listing: Listing): Promise<void> {
    this.#listing = listing
    const facts = [
      ['tenant', listing.tenant],
      ...INFO_FIELDS.filter((field) => field !== 'name').map((field) => [field, listing[field]]),
      ['labels', labelsOf(listing).join(', ')],
    ]
    this.#facts.replaceChildren(
      ...facts.flatMap(([name = '', text]) =>
        text ? element('div', {}, element('dt', {}, name), element('dd', {}, text)) : [],
      ),
    )
    // An operator sees kites that it may not call. Trying would put the console among the denials.
    const mayCall = await this.#kite.tell<boolean>(MAY_CALL, [listing.id]).catch(() => true)
    const told: unknown = mayCall ? await this.peer.tell('kite.methods').catch((error: Error) => error) : []
    if (listing !== this.#listing) return
    const names = Array.isArray(told)
      ? told.flatMap((each) => (isRecord(each) && typeof each.name === 'string' ? each.name : []))
      : listing.methods
    const builtin = (name: string): number => Number(name.startsWith('kite.'))
    const before = this.#forms
    this.#forms = [...new Set(names)]
      .sort((a, b) => builtin(a) - builtin(b))
      .map((name) => readDescription(name, told))
      .map((description) => this.#made.get(toJson(description), () => new MethodForm(this, description)))
    this.#made.sweep()
    this.#stop(before.filter((form) => !this.#forms.includes(form)))
    const failure = told instanceof Error ? [note(`It did not describe itself: ${told.message}`)] : []
    const offers = listing.methods.filter((name) => !builtin(name)).join(', ') || 'only the built-in methods'
    const barred = mayCall ? [] : [note(`You may see this kite, but not call it. It offers ${offers}.`)]
    setChildren(this.#methods, [...barred, ...failure, ...this.#forms.map(({ view }) => view)])
  }

  #stop(forms: MethodForm[]): void {
    for (const form of forms) form.stop()
  }
}
