export const find = <Found extends Element = HTMLElement>(selector: string): Found =>
  document.querySelector(selector) as Found

/** Makes an element. Strings become text nodes, so nothing that a peer says is ever read as markup. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]> = {},
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = Object.assign(document.createElement(tag), properties)
  made.append(...children)
  return made
}

export function shape(
  tag: string,
  attributes: Record<string, string | number>,
  ...children: (Node | string)[]
): SVGElement {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag)
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value))
  made.append(...children)
  return made
}

export const note = (text: string): HTMLElement => element('p', { className: 'note' }, text)

/** Changes a text only if it differs, so that a selection in it stays and a screen reader does not repeat it. */
export function setText(node: Node, text: string): void {
  if (node.textContent !== text) node.textContent = text
}

/** Makes these the children, and leaves in place those that are, so that they keep the focus and a click that has begun. */
export function setChildren(parent: Element, children: Element[]): void {
  const wanted = new Set(children)
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove()
  let next = parent.firstElementChild
  for (const child of children)
    if (child === next) next = child.nextElementSibling
    else parent.insertBefore(child, next)
}

/** Keeps what was made for each key from one drawing to the next. */
export class Keyed<Made> {
  #last = new Map<string, Made>()
  #next = new Map<string, Made>()

  get(key: string, make: () => Made): Made {
    const made = this.#next.get(key) ?? this.#last.get(key) ?? make()
    this.#next.set(key, made)
    return made
  }

  /** Ends a drawing, and forgets what it did not ask for. */
  sweep(): void {
    this.#last = this.#next
    this.#next = new Map()
  }
}

export type Cell = string | Node | (string | Node)[]

/** A table whose first column names the row. On a phone each cell shows its column's title. */
export function table(label: string, titles: string[], rows: Cell[][], className = ''): HTMLElement {
  const cell = (content: Cell, at: number): HTMLElement => {
    const made = at ? element('td') : element('th', { scope: 'row' })
    made.dataset.label = titles[at]
    made.append(...[content].flat())
    return made
  }
  const head = element('tr', {}, ...titles.map((title) => element('th', { scope: 'col' }, title)))
  const body = rows.map((row) => element('tr', {}, ...row.map(cell)))
  return element('table', { ariaLabel: label, className }, element('thead', {}, head), element('tbody', {}, ...body))
}

/** A heading, and a part under it that is drawn again and again. */
export class Section {
  readonly #body = element('div', {}, note('Asking…'))
  readonly view: HTMLElement

  constructor(title: string) {
    this.view = element('section', {}, element('h3', {}, title), this.#body)
  }

  /** Rows that have not changed are left alone, so that their text can be selected. */
  show(...content: HTMLElement[]): void {
    const inUse = document.activeElement?.closest('#detail form')
    const before = inUse?.getBoundingClientRect().top ?? 0
    patch(this.#body, element('div', {}, ...content))
    // A new row must not move the form below it from under the pointer.
    if (inUse && before < innerHeight) scrollBy(0, inUse.getBoundingClientRect().top - before)
  }
}

function patch(shown: Node, fresh: Node): void {
  if (shown.isEqualNode(fresh)) return
  const alike = shown.cloneNode().isEqualNode(fresh.cloneNode())
  if (!alike) return void shown.parentNode?.replaceChild(fresh, shown)
  const [before, after] = [[...shown.childNodes], [...fresh.childNodes]]
  for (const [at, child] of after.entries())
    if (before[at]) patch(before[at], child)
    else shown.appendChild(child)
  for (const extra of before.slice(after.length)) extra.remove()
}

/** A submit button that takes a double click as one click. */
export const submitButton = (label: string): HTMLButtonElement =>
  element('button', { type: 'submit', onclick: ({ detail }) => detail < 2 }, label)

/** Fills the panel of details, and brings it into view with the focus on its heading. */
export function showDetail(title: string, ...content: Node[]): void {
  const heading = element('h2', { tabIndex: -1 }, title)
  find('#detail').replaceChildren(heading, ...content)
  heading.focus({ preventScroll: true })
  const { top } = heading.getBoundingClientRect()
  if (top < find('header').offsetHeight || top > innerHeight * 0.6) {
    // What is still being asked for will fill this room. Without it the page could not scroll so far.
    find('#detail').style.minHeight = '80vh'
    heading.scrollIntoView()
  }
}
