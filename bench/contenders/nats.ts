// Request and reply on a real nats-server, with msgpackr for the values and a callback subscription, its fastest kind.

import { pack, unpack } from 'msgpackr'
import { connect } from 'nats-peer'
import type { Contender } from '../contender.js'
import { startNats } from '../nats-server.js'

export default {
  relayed: {
    relay: startNats,
    async callee(servers) {
      const connection = await connect({ servers })
      connection.subscribe('echo', { callback: (_, message) => void message.respond(pack(unpack(message.data))) })
      await connection.flush()
    },
    async caller(servers) {
      // Its docs advise this where requests are many: it spares a stack trace for each.
      const connection = await connect({ servers, noAsyncTraces: true })
      return async (value) => unpack((await connection.request('echo', pack(value), { timeout: 10_000 })).data)
    },
  },
} satisfies Contender
