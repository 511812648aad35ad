const MAX_LOG_LINES = 100
const COLOURS = ['amber', 'coral', 'indigo', 'jade', 'olive', 'plum', 'ruby', 'slate', 'teal', 'violet']
const BIRDS = ['crane', 'falcon', 'finch', 'heron', 'kestrel', 'lark', 'osprey', 'swift', 'tern', 'wren']

export const find = <Found extends HTMLElement>(selector: string, within: ParentNode = document): Found =>
  within.querySelector(selector) as Found

export const pickName = (): string =>
  [COLOURS, BIRDS].map((words) => words[Math.floor(Math.random() * words.length)]).join('-')

/** Gives each name a colour of its own. */
export function tint(element: HTMLElement, name: string): void {
  const hue = [...name].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 360, 0)
  element.style.setProperty('--hue', String(hue))
}

/** Adds a line to the log, and gives a function that fills in its result. What peers send is only ever set as text. */
export function log(
  direction: 'in' | 'out',
  who: string,
  call: string,
): (result: string | Node, note?: string) => void {
  const line = find<HTMLTemplateElement>('#line').content.firstElementChild?.cloneNode(true) as HTMLElement
  line.className = direction
  tint(line, who)
  find('.way', line).textContent = direction === 'in' ? 'from' : 'to'
  find('.name', line).textContent = who
  find('code', line).textContent = call
  find('#log').prepend(line)
  find('#log').children[MAX_LOG_LINES]?.remove()
  return (result, note = '') => {
    find('output', line).replaceChildren(result)
    find('small', line).textContent = note
    line.classList.toggle('failed', note === 'failed')
  }
}

/** Puts a bar into a line of the log, and gives a function that moves it. */
export function progressBar(write: ReturnType<typeof log>, size: number): (bytes: number) => void {
  const bar = Object.assign(document.createElement('progress'), { max: size || 1, value: 0 })
  write(bar)
  return (bytes) => {
    bar.value = bytes
  }
}
