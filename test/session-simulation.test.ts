import { expect, test, vi } from 'vitest'
import { Calls } from '../src/calls/calls.js'
import { answerWith } from '../src/calls/invocation.js'
import { Request } from '../src/calls/request.js'
import { Session } from '../src/session/session.js'
import { DEFAULT_LIMITS } from '../src/wire/limits.js'
import { range } from './support/mesh.js'
import { seeded } from './support/seeded.js'

function side() {
  const made = { started: [], outcomes: [], ended: undefined }
  const methods = {
    async note(n, padding, callback) {
      made.started.push(n)
      return [n, padding.length, await callback?.(n)]
    },
    count(n, to) {
      made.started.push(n)
      return ReadableStream.from(range(to))
    },
  }
  made.session = new Session(
    { resumeWithin: 60_000, heartbeat: 1000, messageBytes: DEFAULT_LIMITS.messageBytes },
    {
      payload: (bytes, start) => made.calls.receive(bytes, start),
      room: () => made.calls.room(),
      suspended() {},
      detached() {},
      ended(error, unreached) {
        made.ended = error
        made.calls.end(error, unreached)
      },
    },
  )
  made.calls = new Calls(
    made.session,
    DEFAULT_LIMITS,
    DEFAULT_LIMITS,
    0,
    {
      screen: (_invocation, thrown, _mayHaveRun, send) => send(thrown, true),
      dispatch: (invocation) => answerWith(invocation, methods[invocation.method], invocation.args),
    },
    { reader: 'full' },
  )
  return made
}

/** One direction of a link, which moves nothing until the simulation says so. */
function simulatedLink() {
  const link = { name: 'simulated', inFlight: [], closed: false }
  link.start = (receiver) => Object.assign(link, { receiver })
  link.send = (message) => link.inFlight.push(Buffer.from(message)) < 8
  link.close = () => Object.assign(link, { closed: true })
  return link
}

function makeCall(from, random) {
  const n = from.outcomes.length
  const size = random(30) ? random(100) : random(700_000)
  const streams = !random(8)
  const args = streams ? [n, 1500] : [n, new Uint8Array(size), random(4) ? undefined : (x) => -x - 1]
  const outcome = { n, expected: streams ? range(1500) : [n, size, args[2]?.(n)] }
  const succeed = async (value) => {
    const items = []
    if (streams) for await (const item of value) items.push(item)
    outcome.value = streams ? items : value
  }
  const request = new Request(streams ? 'count' : 'note', args, random(5) ? 0 : 1 + random(300), succeed, (error) => {
    outcome.error = error
  })
  from.outcomes.push(outcome)
  from.calls.outgoing.send(request)
}

test.each(range(40))(
  'seed %i: over a link that loses, stalls and is replaced, all runs once and in order',
  async (seed) => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] })
    const random = seeded(seed)
    const sides = [side(), side()]
    let links
    const replace = () => {
      links = [simulatedLink(), simulatedLink()]
      for (const [at, { session }] of sides.entries()) session.attach(links[at])
    }
    const deliver = (from, count) => {
      for (const message of links[from].inFlight.splice(0, count))
        if (!links[1 - from].closed) links[1 - from].receiver.message(message)
      if (!links[from].inFlight.length) links[from].receiver.drain()
    }
    replace()
    for (let step = 0; step < 400; step++) {
      const [at, dice] = [random(2), random(100)]
      if (dice < 35) makeCall(sides[at], random)
      else if (dice < 80) deliver(at, 1 + random(6))
      else if (dice < 85) links[at].inFlight.splice(random(links[at].inFlight.length), 1)
      else if (dice < 88) links[at].receiver.close(new Error('cut'))
      else if (dice < 95) replace()
      else await vi.advanceTimersByTimeAsync(random(1200))
      await vi.advanceTimersByTimeAsync(0)
    }
    // From here on the link is replaced only when a session asks for it, so a lost last frame must be noticed.
    for (let step = 0; step < 300; step++) {
      if (sides.some(({ session }) => session.state === 'suspended')) replace()
      for (const at of [0, 1]) deliver(at, Infinity)
      await vi.advanceTimersByTimeAsync(20)
    }

    for (const [at, { outcomes, calls, session, ended }] of sides.entries()) {
      const { started } = sides[1 - at]
      expect(ended).toBeUndefined()
      expect(started).toEqual([...new Set(started)].sort((a, b) => a - b))
      for (const { n, value, expected, error } of outcomes) {
        if (!error) expect(String(value)).toBe(String(expected))
        else expect(error.type).toBe('timeout')
        if (error && !error.mayHaveRun) expect(started).not.toContain(n)
      }
      expect([
        calls.outgoing.pending.size,
        calls.incoming.running.size,
        calls.exports.streams.size,
        calls.imports.streams.size,
      ]).toEqual([0, 0, 0, 0])
      expect(session.outbox.size).toBe(0)
    }
    for (const { session } of sides) session.end(new Error('done'))
    expect(vi.getTimerCount()).toBe(0)
  },
)
