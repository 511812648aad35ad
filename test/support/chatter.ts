import { expect } from 'vitest'
import { kite, range, until } from './mesh.js'
import { listenTo } from './topics.js'

/**
 * A kite at each of these addresses, or lists of them, that subscribes to one topic and keeps several publishes to it in
 * flight. `progress` waits until each has had some more acknowledged. `finish` checks that no publish failed, and that all
 * heard every message once, in one order that keeps each publisher's, with no gap and no change of members.
 */
export async function chatter(urls, options) {
  const kites = urls.map((url) => kite({ url, ...options }))
  const ears = await Promise.all(kites.map((each, n) => listenTo(each, 'room', { presence: n })))
  for (const { subscription } of ears) await until(() => expect(subscription.members).toHaveLength(urls.length))
  for (const { heard } of ears) heard.length = 0
  const [sent, acknowledged, failures] = [urls.map(() => 0), urls.map(() => 0), []]
  let stopped = false
  const talk = async (by) => {
    while (!stopped && !failures.length) {
      await kites[by]
        .topic('room')
        .publish([by, sent[by]++])
        .catch((error) => failures.push(error))
      acknowledged[by]++
      await new Promise((resolve) => setTimeout(resolve, 20))
    }
  }
  const talking = Promise.all(range(4 * urls.length).map((n) => talk(n % urls.length)))
  const progress = async () => {
    const before = [...acknowledged]
    await until(
      () => expect(failures.length || acknowledged.every((count, by) => count > before[by] + 20)).toBeTruthy(),
      60_000,
    )
  }
  await progress()
  return {
    progress,
    async finish() {
      await progress()
      stopped = true
      await talking
      expect(failures).toEqual([])
      const total = sent.reduce((sum, count) => sum + count)
      for (const { heard } of ears) await until(() => expect(heard.length).toBeGreaterThanOrEqual(total), 30_000)
      for (const { heard } of ears) expect(heard).toEqual(ears[0].heard)
      expect(ears[0].heard.filter((each) => typeof each === 'string')).toEqual([])
      for (const [by, count] of sent.entries())
        expect(ears[0].heard.filter(([who]) => who === by).map(([, n]) => n)).toEqual(range(count))
    },
  }
}
