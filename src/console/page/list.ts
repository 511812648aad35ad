import type { Listing } from '../../wire/registry.js'
import { element, Keyed, setChildren, setText } from './dom.js'
import { count, joined } from './format.js'
import type { Group } from './groups.js'

/** How many names, or kites of one name, are listed at first and added by each click. */
const PAGE = 100

/** A row of a list, which opens something. */
export const listRow = (open: () => void): HTMLElement =>
  element('li', {}, element('button', { onclick: open }, element('b'), element('small')))

export function fillRow(row: HTMLElement, title: string, details: string, current: boolean): HTMLElement {
  setText(row.querySelector('b') as Node, title)
  setText(row.querySelector('small') as Node, details)
  row.firstElementChild?.setAttribute('aria-current', String(current))
  return row
}

/** The kites, under their tenants. Several of one name fold into one row. */
export class KiteList {
  readonly #view: HTMLElement
  readonly #open: (id: string) => void
  readonly #redraw: () => void
  readonly #rows = new Keyed<HTMLElement>()
  readonly #lengths = new Keyed<{ most: number }>()

  constructor(view: HTMLElement, open: (id: string) => void, redraw: () => void) {
    this.#view = view
    this.#open = open
    this.#redraw = redraw
  }

  draw(groups: Group[], selected: string | undefined): void {
    const tenanted = groups.some(({ tenant }) => tenant)
    const rows = this.#page('', groups, (group, at) => [
      ...(tenanted && group.tenant !== groups[at - 1]?.tenant ? [this.#heading(group.tenant)] : []),
      group.kites.length > 1 ? this.#folder(group, selected) : this.#row(group.kites[0], selected),
    ])
    setChildren(this.#view, rows)
    this.#rows.sweep()
    this.#lengths.sweep()
  }

  #heading(tenant: string): HTMLElement {
    return this.#rows.get(`tenant ${tenant}`, () =>
      element('li', {}, element('h3', {}, tenant || 'Shared, or of no tenant')),
    )
  }

  #row({ id, name, version, hostname }: Listing, selected: string | undefined): HTMLElement {
    const row = this.#rows.get(`kite ${id}`, () => listRow(() => this.#open(id)))
    return fillRow(row, name, joined(version, hostname, id.slice(0, 8)), id === selected)
  }

  #folder({ key, name, kites }: Group, selected: string | undefined): HTMLElement {
    const row = this.#rows.get(`name ${key}`, () => {
      const summary = element('summary', {}, element('b', {}, name), element('small'))
      return element('li', {}, element('details', { ontoggle: this.#redraw }, summary, element('ul')))
    })
    const folder = row.firstElementChild as HTMLDetailsElement
    const holds = kites.find(({ id }) => id === selected)?.id ?? ''
    if (holds && holds !== folder.dataset.holds) folder.open = true
    folder.dataset.holds = holds
    setText(folder.querySelector('small') as Node, count(kites.length, 'kite'))
    const rows = folder.open ? this.#page(key, kites, (kite) => [this.#row(kite, selected)]) : []
    setChildren(folder.lastElementChild as Element, rows)
    return row
  }

  /** The rows of the first items, and a button for more if some are left out. */
  #page<Item>(key: string, items: Item[], rowsOf: (item: Item, at: number) => HTMLElement[]): HTMLElement[] {
    const length = this.#lengths.get(key, () => ({ most: PAGE }))
    const rows = items.slice(0, length.most).flatMap(rowsOf)
    if (items.length <= length.most) return rows
    const more = this.#rows.get(`more ${key}`, () =>
      listRow(() => {
        length.most += PAGE
        // The button moves below the new rows, or goes, so the keyboard carries on from the row before it.
        more.previousElementSibling?.querySelector<HTMLElement>('summary, button')?.focus()
        this.#redraw()
      }),
    )
    return [...rows, fillRow(more, 'Show more', `${items.length - length.most} not shown`, false)]
  }
}
