import { setImmediate as turn } from 'node:timers/promises'
import { expect, test, vi } from 'vitest'
import { PacedLink } from '../transports/paced.js'

const NOTHING_TAKEN = [1, 0, 0, 0, 0]
const LETTER = [0, 0, 0, 0, 1, 97]
const BYE = [2]

function overOpenPipe() {
  const end = { posts: [], closed: vi.fn() }
  const listen = (received) => {
    end.deliver = (bytes) => received(Uint8Array.from(bytes))
    return true
  }
  const post = (bytes) => end.posts.push([...bytes])
  end.link = new PacedLink({ name: 'pipe', chunk: 1024, window: 4096, listen, post, close: end.closed })
  end.link.start({ close() {} })
  return end
}

test('a link sends no data until it has heard the other end, which it then answers', async () => {
  const { link, posts, deliver } = overOpenPipe()
  link.send('a')
  await turn()
  expect(posts).toEqual([NOTHING_TAKEN])
  deliver(NOTHING_TAKEN)
  deliver(NOTHING_TAKEN)
  expect(posts).toEqual([NOTHING_TAKEN, NOTHING_TAKEN, LETTER])
})

test('a link that closes just after a send keeps its pipe until the other end has said goodbye too', async () => {
  const { link, posts, deliver, closed } = overOpenPipe()
  deliver(NOTHING_TAKEN)
  await turn()
  link.send('a')
  link.close()
  await turn()
  expect(posts.slice(-2)).toEqual([LETTER, BYE])
  expect(closed).not.toHaveBeenCalled()
  deliver(BYE)
  expect(closed).toHaveBeenCalledOnce()
})
