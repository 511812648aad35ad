import type { Listing } from '../../wire/registry.js'
import { shape } from './dom.js'

export interface Circuit {
  from: string
  to: string
}

/** More would be a smear. The search narrows the map too. */
const MAX_SHOWN = 48
const [WIDTH, HEIGHT] = [640, 250]

/** Draws the router in the middle, the kites around it, and a curve for each circuit. */
export function drawMap(
  svg: Element,
  kites: Listing[],
  circuits: Circuit[],
  selected: string | undefined,
  select: (kite: Listing) => void,
): void {
  const shown = kites.slice(0, MAX_SHOWN)
  const [cx, cy] = [WIDTH / 2, HEIGHT / 2]
  const places = shown.map((kite, at) => {
    const angle = (2 * Math.PI * at) / shown.length - Math.PI * 0.85
    return { kite, x: cx + Math.cos(angle) * (cx - 130), y: cy + Math.sin(angle) * (cy - 24) }
  })
  const spokes = places.map(({ x, y }) => shape('line', { class: 'spoke', x1: cx, y1: cy, x2: x, y2: y }))
  const curves = circuits.flatMap((circuit) => {
    const [from, to] = [circuit.from, circuit.to].map((id) => places.find(({ kite }) => kite.id === id))
    return from && to ? shape('path', { class: 'circuit', d: `M${from.x} ${from.y} Q${cx} ${cy} ${to.x} ${to.y}` }) : []
  })
  const dots = places.map(({ kite, x, y }) => {
    const label = shape(
      'text',
      { x: x + (x < cx ? -14 : 14), y: y + 4, 'text-anchor': x < cx ? 'end' : 'start' },
      kite.name.slice(0, 16),
    )
    const dot = shape(
      'g',
      { class: kite.id === selected ? 'kite selected' : 'kite' },
      shape('circle', { cx: x, cy: y, r: 8 }),
      label,
    )
    dot.addEventListener('click', () => select(kite))
    return dot
  })
  const router = shape(
    'g',
    { class: 'router' },
    shape('rect', { x: cx - 32, y: cy - 13, width: 64, height: 26, rx: 13 }),
    shape('text', { x: cx, y: cy + 4 }, 'router'),
  )
  svg.setAttribute('viewBox', `0 0 ${WIDTH} ${HEIGHT}`)
  svg.setAttribute('aria-label', `A map of ${shown.length} kites and ${curves.length} circuits`)
  svg.replaceChildren(...spokes, ...curves, router, ...dots)
}
