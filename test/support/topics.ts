import { expect } from 'vitest'
import { until } from './mesh.js'

/** Subscribes, and keeps in `heard` each value, and each event as text. */
export async function listenTo(host, name = 'room', options) {
  const subscription = await host.topic(name).subscribe(options)
  const heard = []
  subscription.on('gap', () => heard.push('gap'))
  for (const event of ['join', 'leave', 'update'])
    subscription.on(event, ({ presence }) => heard.push(`${event} ${presence}`))
  const reading = async () => {
    for await (const { value } of subscription) heard.push(value)
  }
  const ended = reading().catch((error) => error)
  return { subscription, heard, ended, hears: (expected) => until(() => expect(heard).toEqual(expected)) }
}

export const publishAll = (host, values, name = 'room') =>
  Promise.all(values.map((value) => host.topic(name).publish(value)))
