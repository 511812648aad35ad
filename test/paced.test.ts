import { setImmediate as turn } from 'node:timers/promises'
import { expect, test, vi } from 'vitest'
import { PacedLink } from '../transports/paced.js'

test('a link that closes just after a send keeps its pipe until the other end has said goodbye too', async () => {
  let deliver
  const listen = (received) => {
    deliver = received
    return true
  }
  const pipe = { name: 'pipe', chunk: 1024, window: 4096, listen, post: vi.fn(), close: vi.fn() }
  const link = new PacedLink(pipe)
  link.start({ close() {} })
  link.send('a')
  link.close()
  await turn()
  expect(pipe.post.mock.calls.map(([bytes]) => [...bytes])).toEqual([[0, 0, 0, 0, 1, 97], [2]])
  expect(pipe.close).not.toHaveBeenCalled()
  deliver(Uint8Array.of(2))
  expect(pipe.close).toHaveBeenCalledOnce()
})
