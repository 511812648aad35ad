import { Kite, Router } from 'kitemesh'
import { webrtc } from 'kitemesh/webrtc'
import type { Contender } from '../contender.js'

export default {
  kind: 'ours',
  relayed: {
    relay: () => new Router().listen(0),
    callee: (url) =>
      new Kite({ url, name: 'echo', methods: { echo: (value: unknown) => value }, upgrade: webrtc() }).ready(),
    async caller(url) {
      const peer = new Kite({ url, upgrade: webrtc() }).peer({ name: 'echo' })
      await peer.remote.echo(0)
      await new Promise((resolve) => peer.connections[0]?.once('transport', resolve))
      return (value) => peer.remote.echo(value)
    },
  },
} satisfies Contender
