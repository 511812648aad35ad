import fc from 'fast-check'
import { expect, test } from 'vitest'
import { endOfJsonString } from '../src/util/bytes.js'
import { frameFault, parseMessages } from '../transports/sockjs/frames.js'
import { LONG_FRAME, parseLongFrame } from '../transports/sockjs/long-frame.js'
import { SocketSession } from '../transports/sockjs/socket-session.js'
import { until } from './support/mesh.js'

const parseLong = (frame) => parseLongFrame(frame, { grew() {}, abandoned: () => false })
const text = fc.string({ unit: fc.constantFrom('"', '\\', 'u', '0', ',', '[', '\n', '\0', 'é', '😀', '\ud83d') })

test('a JSON string ends at its closing quote, or with the text', () => {
  const ends = (inner, repeats, rest) => {
    const json = JSON.stringify(inner.repeat(repeats))
    expect(endOfJsonString(`[${json}${rest}`, 1)).toBe(json.length)
    expect(endOfJsonString(json.slice(0, -1), 0)).toBe(json.length - 1)
  }
  fc.assert(fc.property(text, fc.constantFrom(1, 1000), text, ends), { seed: 5, numRuns: 300 })
})

test('a long frame gives the messages that a short one would, and fails where that would', async () => {
  const outcome = async (parse, frame) => {
    try {
      return await parse(frame)
    } catch (thrown) {
      return frameFault(thrown).message
    }
  }
  const agree = async (messages, repeats, at, removed, inserted) => {
    const whole = JSON.stringify(messages.map((message) => message.repeat(repeats)))
    const cut = at % whole.length
    const frame = whole.slice(0, cut) + inserted + whole.slice(cut + removed)
    expect(await outcome(parseLong, frame)).toEqual(await outcome(parseMessages, frame))
  }
  const damage = [fc.nat(), fc.nat(1), fc.constantFrom('', '', '"', '\\', '\\u', ' ', ',', '[]', '\n')]
  const property = fc.asyncProperty(fc.array(text, { maxLength: 4 }), fc.constantFrom(1, 700), ...damage, agree)
  await fc.assert(property, { seed: 7, numRuns: 1000 })
})

test.each([
  ['lists', `["a",${'[],'.repeat(LONG_FRAME)}[]]`, 'something other than|too many'],
  ['empty strings', JSON.stringify(Array(LONG_FRAME).fill('')), 'too many'],
])('a long frame of %s is refused', (_, frame, why) => expect(parseLong(frame)).rejects.toThrow(new RegExp(why)))

test('the work on a long frame is counted, and stops when its session has ended', async () => {
  let made = 0
  const grew = (bytes) => {
    made += bytes
  }
  const frame = JSON.stringify(['x'.repeat(4 * LONG_FRAME)])
  expect(await parseLongFrame(frame, { grew, abandoned: () => true })).toEqual([])
  expect(Math.floor(made / LONG_FRAME)).toBe(1)
})

test('a socket is not read during a long frame, which keeps its place ahead of later frames and the end', async () => {
  const [events, long] = [[], '"'.repeat(LONG_FRAME)]
  let socket
  const session = new SocketSession({
    start: (receiver) => {
      socket = receiver
    },
    send: () => true,
    holdBack: (held) => events.push(held ? 'paused' : 'resumed'),
  })
  session.start({ message: ({ length }) => events.push(length), close: () => events.push('end') })
  for (const message of [long, 'a', `${long}b`, 'cc']) socket.message(JSON.stringify([message]))
  socket.close()
  setImmediate(() => events.push('others'))
  expect(session.heldBytes).toBeGreaterThan(long.length)
  await until(() => expect(events).toContain('end'))
  const [first, second] = [long.length, long.length + 1]
  expect(events).toEqual(['paused', 'others', 'resumed', first, 1, 'paused', 'resumed', second, 2, 'end'])
  expect(session.heldBytes).toBe(0)
})
