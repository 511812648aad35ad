import { EventEmitter } from 'node:events'
import { expect, onTestFinished, test, vi } from 'vitest'
import { simplePeerLink } from '../transports/webrtc/channel.js'

/** Closes a data channel that has these bytes to send, and that carries nothing for `stall` ms. */
async function closeDuring(stall, bytes) {
  vi.useFakeTimers()
  onTestFinished(() => vi.useRealTimers())
  let stalledUntil = 0
  const [seen, peers] = [{ bytes: 0 }, [new EventEmitter(), new EventEmitter()]]
  const [closer, other] = peers.map((peer, at) => {
    const send = (post) => setTimeout(() => peers[1 - at].emit('data', post), Math.max(stalledUntil - Date.now(), 1))
    return simplePeerLink(Object.assign(peer, { connected: true, send, destroy() {} }))
  })
  closer.start({ message() {}, drain() {}, close: () => Object.assign(seen, { closedAfter: Date.now() - closedAt }) })
  other.start({ message: ({ length }) => Object.assign(seen, { bytes: length }), drain() {}, close() {} })
  await vi.advanceTimersByTimeAsync(100)
  const closedAt = Date.now()
  stalledUntil = closedAt + stall
  closer.send(new Uint8Array(bytes))
  closer.close()
  await vi.advanceTimersByTimeAsync(30_000)
  return seen
}

test('a data channel that closes with a backlog outlasts a stall of seconds', async () => {
  expect(await closeDuring(6000, 1_000_000)).toMatchObject({ bytes: 1_000_000 })
})

test.each([
  [100, 1000],
  [1_000_000, 10_000],
])('one that has %i bytes for a silent end gives up after %i ms', async (bytes, closedAfter) => {
  expect(await closeDuring(60_000, bytes)).toEqual({ bytes: 0, closedAfter })
})
