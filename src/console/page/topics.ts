import type { Kite } from '../../kite/api.js'
import { jsonOrText, toJson } from '../../wire/json-view.js'
import { element, find } from './dom.js'

const EVERY = 2000
const MAX_LINES = 200

interface Listed {
  name: string
  subscribers: number
  members: number
}

/** Keeps the list of the router's topics up to date. */
export async function followTopics(kite: Kite, choose: (name: string) => void): Promise<void> {
  const list = find('#topics')
  for (let shown = ''; kite.state !== 'closed'; await new Promise((resolve) => setTimeout(resolve, EVERY))) {
    const topics = await kite.tell<Listed[]>('kite.topics').catch(() => undefined)
    if (!topics || JSON.stringify(topics) === shown) continue
    shown = JSON.stringify(topics)
    const row = ({ name, subscribers, members }: Listed): HTMLElement =>
      element(
        'li',
        {},
        element(
          'button',
          { onclick: () => choose(name) },
          element('b', {}, name),
          element('small', {}, `topic · ${subscribers} subscribed here · ${members} present`),
        ),
      )
    list.replaceChildren(...topics.map(row))
  }
}

/** Shows a topic's messages as they come, under a form that publishes one. */
export async function showTopic(kite: Kite, name: string, signal: AbortSignal): Promise<void> {
  const [topic, lines, input] = [
    kite.topic(name),
    element('div', { className: 'note' }),
    element('input', { ariaLabel: 'A message' }),
  ]
  const show = (text: string): void => {
    lines.prepend(element('p', {}, text))
    lines.children[MAX_LINES]?.remove()
  }
  const publish = (event: Event): void => {
    event.preventDefault()
    Promise.resolve()
      .then(() => topic.publish(jsonOrText(input.value)))
      .catch((error) => show(error.message))
  }
  const form = element('form', { onsubmit: publish }, input, element('button', {}, 'Publish'))
  find('#detail').replaceChildren(element('h2', {}, name), form, lines)
  try {
    const messages = await topic.subscribe({ signal })
    messages.on('gap', () => show('Messages may have been missed'))
    for await (const { value, from } of messages) show(`${from.username ?? from.name}: ${toJson(value)}`)
  } catch (error) {
    show((error as Error).message)
  }
}
