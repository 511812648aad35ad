import { Kite, type Listing, method } from 'kitemesh'
import { webrtc } from 'kitemesh/webrtc'
import type { nodeMethods } from './methods.js'
import { find, log, pickName, progressBar, tint } from './view.js'

const tabMethods = {
  viewport: () => ({ width: innerWidth, height: innerHeight }),
  clock: (now: Date): void => {
    find('#clock').textContent = now.toLocaleTimeString()
  },
  say: method((ctx, text: string): string => {
    log('in', ctx.kite.name, `say("${text}")`)
    return 'seen'
  }),
  file: method(
    async (
      ctx,
      name: string,
      size: number,
      chunks: AsyncIterable<Uint8Array<ArrayBuffer>>,
      progress: (bytes: number) => void,
    ) => {
      const write = log('in', ctx.kite.name, `file("${name}")`)
      const advance = progressBar(write, size)
      const parts: Uint8Array<ArrayBuffer>[] = []
      let received = 0
      try {
        for await (const chunk of chunks) {
          parts.push(chunk)
          received += chunk.length
          advance(received)
          progress(received)
        }
      } catch (error) {
        write((error as Error).message, 'failed')
        throw error
      }
      // Typed as plain bytes, so that a file from another tab is saved and never run as a page.
      const href = URL.createObjectURL(new Blob(parts, { type: 'application/octet-stream' }))
      write(Object.assign(document.createElement('a'), { href, download: name, textContent: `Save ${name}` }))
      return `${received.toLocaleString()} bytes received`
    },
  ),
}

const name = pickName()
const me = new Kite({
  url: '/mesh',
  name,
  environment: 'browser',
  methods: tabMethods,
  upgrade: webrtc({ iceServers: [] }),
})
const cards = new Map<string, HTMLElement>()

/** Logs a call, and lets it write its result into its line as that arrives. */
async function show(
  to: Listing,
  call: string,
  run: (write: ReturnType<typeof log>) => Promise<unknown>,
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
  const peer = me.peer<typeof tabMethods>(kite.id)
  const { remote } = peer
  const picker = find<HTMLInputElement>('[type=file]', card)
  picker.addEventListener('change', () => {
    const [file] = picker.files ?? []
    if (file)
      void show(kite, `file("${file.name}")`, (write) =>
        peer.tell('file', [file.name, file.size, file.stream(), progressBar(write, file.size)], { timeout: 0 }),
      )
    picker.value = ''
  })
  onSubmit(card, (text) => show(kite, `say("${text}")`, () => remote.say(text)))
}

/** Calls the kite once, to have a connection, and shows which way that goes for as long as it lasts. */
async function showRoute(card: HTMLElement, kite: Listing): Promise<void> {
  const peer = me.peer(kite.id)
  await peer.tell('kite.ping').catch(() => {})
  const [connection] = peer.connections
  const update = (): void => {
    const route = connection?.transport === 'webrtc' ? 'direct' : 'relayed'
    find('.route', card).textContent = find('.route', card).dataset.route = route
  }
  update()
  connection?.on('transport', update).on('close', () => cards.get(kite.id) === card && showRoute(card, kite))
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
  void showRoute(card, kite)
}

function showState(state: string): void {
  find('#state').textContent = state
  find('#state').dataset.state = state
}

find('#me').textContent = document.title = name
tint(find('#me'), name)
me.on('open', () => showState('online')).on('reconnecting', () => showState('reconnecting'))

const { changes } = await me.kontrol.watchKites()
changes.on('register', addCard).on('deregister', ({ id }) => {
  cards.get(id)?.remove()
  cards.delete(id)
})
