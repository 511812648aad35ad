import { ok } from 'node:assert'
import { addressOf } from '../../src/cluster/far-room.js'
import { ClusterTopics } from '../../src/cluster/topics.js'
import { Hub } from '../../src/topics/hub.js'
import { Reception } from '../../src/topics/reception.js'
import { noop } from '../../src/util/time.js'
import { pack } from '../../src/wire/packed.js'
import { limits, refusedCleanly } from './tools.js'

const [address, who] = [addressOf('t'), pack({ id: 'a', name: 'b' })]
const member = [who, pack({ nick: 'x' })]
const entry = { source: 's', n: 2, from: who, bytes: pack('text'), at: 5 }
const report = { source: 's', last: 3, quiet: false, version: 2, members: new Map([['k', member]]), kept: 4 }
const gone = new Map([['old', [7, 100]]])

/** One router's topics, with nobody else on its bus. `work` holds what it has put off. */
function lone() {
  const work = []
  const later = (task) => work.push(task)
  const hub = new Hub({ history: { messages: 10, maxAge: 1e6 }, bytes: 1e7, later, grew: noop })
  const bus = { send: noop, listen: () => noop, flushed: noop }
  const far = new ClusterTopics(hub, bus, {
    starting: undefined,
    checkReach: noop,
    live: () => [],
    until: async () => {},
  })
  return { work, hub, far }
}

export const CLUSTER = {
  'topic messages between routers': {
    seeds: [
      ['message', 's', 2, 1, who, pack('text')],
      ['member', 's', 1, 'k', member],
      ['report', address, { ...report, gone, lastGone: 'old' }],
      ['history', address, { floors: new Map([['s', 1]]), entries: [entry, { source: 's', n: 3, at: 0 }] }],
      ['ask', address],
      ['fetch', address],
    ].map((talk) => pack(talk)),
    async run(input, random) {
      const [{ work, hub, far }, batches] = [lone(), []]
      const feed = { room: 32_768, most: 1e7, send: (batch) => batches.push(batch) }
      const seated = hub.subscribe('t', { feed, position: random(2) ? new Map([['s', 1]]) : undefined })
      try {
        if (random(2)) await seated
        refusedCleanly(() => far.message('other', address, input))
        await seated
        await hub.publish('t', who, pack('honest'))
        while (work.length) work.shift()()
      } finally {
        hub.close()
        far.close()
      }
      const reception = new Reception('t', { limits, log: noop })
      for (const batch of batches) reception.receive(batch)
      ok(Buffer.concat(batches).includes('honest'))
    },
  },
}
