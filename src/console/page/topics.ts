import type { Kite } from '../../kite/api.js'
import { jsonOrText } from '../../wire/json-view.js'
import { element, find } from './dom.js'
import { TopicLog } from './topic-log.js'

const EVERY = 2000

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

/** Shows a topic's messages, under a form that publishes one. */
export function showTopic(kite: Kite, name: string, signal: AbortSignal): Promise<void> {
  const topic = kite.topic(name)
  const log = new TopicLog(topic)
  const input = element('input', { ariaLabel: 'A message' })
  const publish = (event: Event): void => {
    event.preventDefault()
    Promise.resolve()
      .then(() => topic.publish(jsonOrText(input.value)))
      .catch((error) => log.note(error.message))
  }
  const form = element('form', { onsubmit: publish, className: 'buttons' }, input, element('button', {}, 'Publish'))
  find('#detail').replaceChildren(element('h2', {}, name), form, log.view)
  return log.follow(signal)
}
