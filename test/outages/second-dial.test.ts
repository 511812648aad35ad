import { expect, test } from 'vitest'
import { gate, kite, next, readyKite, router, until } from '../support/mesh.js'
import { proxy } from '../support/proxy.js'

test('a kite whose id was taken while its link was silent stops at the first refusal', async () => {
  const { url } = await router()
  const wire = await proxy(url)
  const start = (at, name) => readyKite({ url: at, id: 'only', methods: { who: () => name } })
  const first = await start(wire.url, 'first')
  const [closed, stopped] = [next(first, 'close'), next(first, 'error')]
  wire.silence()
  await start(url, 'second')
  // Had it dialled on until it gave the link up, it would have closed with `disconnect`.
  expect([(await closed).type, (await stopped).type]).toEqual(['permissionDenied', 'permissionDenied'])
  expect(await kite(url).peer('only').remote.who()).toBe('second')
})

test('a lookup at a draining router whose link falls silent is answered by the next router', async () => {
  const [started, finish] = [gate(), gate()]
  const slow = () => {
    started.open()
    return finish.opened
  }
  const [first, second] = [await router({ methods: { slow } }), await router()]
  await readyKite({ url: second.url, name: 'worker' })
  const [toFirst, toSecond] = [await proxy(first.url), await proxy(second.url)]
  // The lookup runs out before the link is given up, and well after it is suspected.
  const client = await readyKite({ url: [toFirst.url, toSecond.url], timeout: 8000 })
  const keepsDraining = kite(first.url).tell('slow', [], { timeout: 0 })
  await started.opened
  toFirst.queue()
  const { queued, pass } = toSecond.queue()
  const drained = first.close({ drain: true })
  await until(() => expect(queued).not.toEqual([]))

  toFirst.silence()
  const found = client.kontrol.fetchKites({ query: { name: 'worker' } })
  pass(queued[0])
  try {
    expect(await found).toHaveLength(1)
  } finally {
    finish.open()
    toFirst.cut()
    await Promise.all([keepsDraining, drained])
  }
})
