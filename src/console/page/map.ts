import { find, Keyed, setChildren, setText, shape } from './dom.js'
import { count } from './format.js'
import type { Group } from './groups.js'

export interface Circuit {
  from: string
  to: string
}

/** The most names. The search narrows the map too. */
const MAX_SHOWN = 20
/** In pixels: the height of a row, and what a character of a label may take. */
const [ROW, CHARACTER] = [26, 9]

interface Place {
  group: Group
  x: number
  y: number
}

function labelOf({ name, tenant, kites }: Group, withTenant: boolean, room: number): string {
  const times = kites.length > 1 ? ` ×${kites.length}` : ''
  const text = withTenant && tenant ? `${name} · ${tenant}` : name
  const fits = Math.max(Math.floor(room / CHARACTER) - times.length, 2)
  // Long names tend to differ at their ends.
  const tail = Math.floor(fits / 3)
  return (text.length > fits ? `${text.slice(0, fits - 1 - tail)}…${text.slice(text.length - tail)}` : text) + times
}

/** The router, with a column of names on each side, so that no labels meet, and a curve where there are circuits. */
export class MeshMap {
  readonly #svg = find<SVGElement>('#map')
  readonly #lines = shape('g', {})
  readonly #dots = shape('g', {})
  readonly #made = new Keyed<SVGElement>()
  readonly #open: (id: string) => void

  constructor(open: (id: string) => void) {
    this.#open = open
    this.#svg.replaceChildren(this.#lines, this.#dots)
  }

  draw(groups: Group[], circuits: Circuit[], selected: string | undefined): void {
    const shown = groups.slice(0, MAX_SHOWN)
    const rows = Math.ceil(shown.length / 2)
    const [width, height] = [this.#svg.clientWidth, Math.max(rows, 2) * ROW]
    const [cx, cy, reach] = [width / 2, height / 2, Math.max(width / 6, 46)]
    const places = shown.map((group, at): Place => {
      const [side, row, of] = at < rows ? [-1, at, rows] : [1, at - rows, shown.length - rows]
      return { group, x: cx + side * reach, y: cy + (row - (of - 1) / 2) * ROW }
    })
    const placeOf = new Map(places.flatMap((place) => place.group.kites.map(({ id }) => [id, place])))
    const drawn = circuits.flatMap((circuit) => {
      const [from, to] = [placeOf.get(circuit.from), placeOf.get(circuit.to)]
      if (!from || !to) return []
      const [bend, spread] = [cx + (from.x + to.x - 2 * cx) / 8, from === to ? ROW / 2 : 0]
      return `M${from.x} ${from.y} C${bend} ${from.y - spread} ${bend} ${to.y + spread} ${to.x} ${to.y}`
    })
    this.#lines.replaceChildren(
      ...places.map(({ x, y }) => shape('line', { class: 'spoke', x1: cx, y1: cy, x2: x, y2: y })),
      ...Array.from(new Set(drawn), (d) => shape('path', { class: 'circuit', d })),
      shape(
        'g',
        { class: 'router' },
        shape('rect', { x: cx - 28, y: cy - 12, width: 56, height: 24, rx: 12 }),
        shape('text', { x: cx, y: cy + 4 }, 'router'),
      ),
    )
    const withTenant = groups.some(({ tenant }) => tenant !== groups[0]?.tenant)
    const dots = places.map((place) => this.#dot(place, place.x < cx, cx - reach, withTenant))
    for (const [at, dot] of dots.entries()) dot.classList.toggle('selected', places[at] === placeOf.get(selected ?? ''))
    setChildren(this.#dots, dots)
    this.#made.sweep()
    this.#svg.setAttribute('height', String(height))
    this.#svg.setAttribute(
      'aria-label',
      `A map of ${count(placeOf.size, 'kite')} and ${count(drawn.length, 'circuit')}`,
    )
    find('#off-map').hidden = shown.length === groups.length
    setText(find('#off-map'), `The map leaves out ${count(groups.length - shown.length, 'name')}. Search to narrow it.`)
  }

  /** A dot is kept from one drawing to the next, as a click is lost if its element is replaced while the button is down. */
  #dot({ group, x, y }: Place, left: boolean, room: number, withTenant: boolean): SVGElement {
    const dot = this.#made.get(`${left} ${room} ${group.key}`, () =>
      shape(
        'g',
        { class: 'kite' },
        shape('title', {}, `${group.name} ${group.tenant}`),
        shape('rect', { x: left ? -room : -10, y: -ROW / 2, width: room + 10, height: ROW }),
        shape('circle', { r: 7 }),
        shape('text', { x: left ? -13 : 13, y: 4, 'text-anchor': left ? 'end' : 'start' }),
      ),
    )
    dot.setAttribute('transform', `translate(${x} ${y})`)
    dot.onclick = () => this.#open(group.kites[0].id)
    setText(dot.lastChild as Node, labelOf(group, withTenant, room - 13))
    return dot
  }
}
