import { getEventListeners, on, once } from 'node:events'
import { expect, test } from 'vitest'
import { kite, server } from './support/mesh.js'

const quiet = (options) => kite({ autoConnect: false, ...options })

test("Node's events.once and events.on take a kite and a listener", async () => {
  const hub = await server()
  const connections = on(hub, 'connection')
  const me = kite({ url: hub.url, id: 'me' })
  expect(await once(me, 'open')).toEqual([])
  expect((await connections.next()).value[0].info.id).toBe('me')
  await connections.return()
  expect([getEventListeners(me, 'error'), hub.eventNames()]).toEqual([[], []])
})

test('a listener that throws or rejects is logged, and the others still run, in order', async () => {
  const [lines, heard] = [[], []]
  const me = quiet({ logger: (_, line) => lines.push(line) })
  me.on('open', () => heard.push('second') && Promise.reject(new Error('late')))
  me.addListener('open', () => heard.push('third'))
  me.prependListener('open', () => {
    heard.push('first')
    throw new Error('early')
  })
  expect([me.emit('open'), me.emit('error', new Error('unheard'))]).toEqual([true, false])
  await Promise.resolve()
  expect(heard).toEqual(['first', 'second', 'third'])
  expect(lines).toEqual(['An event listener failed: early', 'An event listener failed: late'])
})

test('a once listener runs once, even if an earlier listener emits again', () => {
  const me = quiet()
  let calls = 0
  me.once('open', () => calls++).prependOnceListener('open', () => me.emit('open'))
  me.emit('open')
  expect([calls, me.listenerCount('open')]).toEqual([1, 0])
})

test('listeners are removed one by one, by event, or all at once', () => {
  const me = quiet()
  const [a, b] = [() => {}, () => {}]
  me.on('open', a).once('open', b).on('close', a).on('error', a)
  expect(me.off('open', a).listeners('open')).toEqual([b])
  expect(me.off('open').removeAllListeners('close').eventNames()).toEqual(['error'])
  expect(me.removeAllListeners().eventNames()).toEqual([])
})
