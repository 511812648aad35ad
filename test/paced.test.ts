import { setImmediate as turn } from 'node:timers/promises'
import { expect, test, vi } from 'vitest'
import { SendWindow } from '../src/link/send-window.js'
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

test.each(['before', 'after'])(
  'a link that hears the other end %s its own pipe opens asks about all that it sends',
  async (when) => {
    const [ABLE, ASKS, ANSWER] = [1, 2, 3].map((flag) => [...NOTHING_TAKEN, flag])
    const end = { posts: [] }
    const link = new PacedLink({
      name: 'pipe',
      chunk: 16_384,
      window: 131_072,
      slack: { share: 0.2, ms: 15, most: 1 << 20 },
      listen: (received, open) => !Object.assign(end, { open, deliver: (bytes) => received(Uint8Array.from(bytes)) }),
      post: (bytes) => end.posts.push(bytes),
      close() {},
    })
    const marks = vi.spyOn(SendWindow.prototype, 'mark')
    link.start({ drain() {} })
    link.send(new Uint8Array(300_000))
    const steps = [() => end.deliver(ABLE), end.open]
    for (const step of when === 'before' ? steps : steps.reverse()) step()
    await turn()
    const questions = () => end.posts.filter((post) => post.length === 6 && String(post) === String(ASKS)).length
    for (let answered = 0; answered < questions(); answered++) end.deliver(ANSWER)
    // Answers are counted and not numbered, so one mark without its question would stay unconfirmed for ever.
    expect(questions()).toBe(marks.mock.calls.length)
    expect(end.posts.reduce((sum, post) => sum + (post[0] ? 0 : post.length - 1), 0)).toBe(300_004)
    marks.mockRestore()
  },
)
