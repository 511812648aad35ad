import { Kite, type Listing, method } from 'kitemesh'
import type { nodeMethods } from './methods.js'
import { find, log, pickName, tint } from './view.js'

const tabMethods = {
  viewport: () => ({ width: innerWidth, height: innerHeight }),
  clock: (now: Date): void => {
    find('#clock').textContent = now.toLocaleTimeString()
  },
  say: method((ctx, text: string): string => {
    log('in', ctx.kite.name, `say("${text}")`)
    return 'seen'
  }),
}

const name = pickName()
const me = new Kite({ url: '/mesh', name, environment: 'browser', methods: tabMethods })
const cards = new Map<string, HTMLElement>()

/** Logs a call, and lets it write its result into its line as that arrives. */
async function show(
  to: Listing,
  call: string,
  run: (write: (result: string) => void) => Promise<unknown>,
): Promise<void> {
  const write = log('out', to.name, call)
  const started = performance.now()
  try {
    write(`${await run(write)}`, `${(performance.now() - started).toFixed(1)} ms`)
  } catch (error) {
    write((error as Error).message, 'failed')
  }
}

function onSubmit(card: HTMLElement, act: (value: string, button: string) => void): void {
  find('form', card).addEventListener('submit', (event) => {
    event.preventDefault()
    act(find<HTMLInputElement>('input', card).value, (event.submitter as HTMLButtonElement).value)
  })
}

function wireNode(card: HTMLElement, kite: Listing): void {
  const { remote } = me.peer<typeof nodeMethods>(kite.id)
  const count = async (to: number, write: (result: string) => void): Promise<string> => {
    const seen: number[] = []
    for await (const n of await remote.count(to)) {
      seen.push(n)
      write(seen.join(' '))
    }
    return seen.join(' ')
  }
  onSubmit(card, (value, button) =>
    show(kite, `${button}(${Number(value)})`, (write) =>
      button === 'square' ? remote.square(Number(value)) : count(Number(value), write),
    ),
  )
}

function wireTab(card: HTMLElement, kite: Listing): void {
  const { remote } = me.peer<typeof tabMethods>(kite.id)
  onSubmit(card, (text) => show(kite, `say("${text}")`, () => remote.say(text)))
}

function addCard(kite: Listing): void {
  if (kite.id === me.id) return
  const isTab = kite.environment === 'browser'
  const card = find<HTMLTemplateElement>(isTab ? '#tab' : '#node').content.firstElementChild?.cloneNode(
    true,
  ) as HTMLElement
  find('.name', card).textContent = kite.name
  tint(card, kite.name)
  ;(isTab ? wireTab : wireNode)(card, kite)
  cards.set(kite.id, card)
  find('#kites').append(card)
}

function showState(state: string): void {
  find('#state').textContent = state
  find('#state').dataset.state = state
}

find('#me').textContent = document.title = name
tint(find('#me'), name)
me.on('open', () => showState('online')).on('reconnecting', () => showState('reconnecting'))
// A page gets no time to say goodbye later, and its peers would otherwise wait for it to resume.
addEventListener('pagehide', () => me.disconnect())
addEventListener('pageshow', () => me.connect())

const { changes } = await me.kontrol.watchKites()
changes.on('register', addCard).on('deregister', ({ id }) => {
  cards.get(id)?.remove()
  cards.delete(id)
})
