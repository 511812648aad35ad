import type * as Kitemesh from 'kitemesh'
import type { Contender } from './contender.js'

const methods = { echo: (value: unknown) => value }

/** One build of kitemesh, listening at an address. */
export const ours = (
  { Kite, KiteServer, Router }: typeof Kitemesh,
  address: string | number = 0,
  more: Kitemesh.KiteOptions = {},
): Contender => ({
  kind: 'ours',
  direct: {
    serve: () => new KiteServer({ methods, seal: more.seal }).listen(address),
    async dial(url) {
      const kite = new Kite<typeof methods>({ url, ...more })
      await kite.ready()
      return (value) => kite.remote.echo(value)
    },
  },
  relayed: {
    relay: () => new Router().listen(address),
    callee: (url) => new Kite({ url, name: 'echo', methods, ...more }).ready(),
    idle: (url, withMethods) => new Kite(withMethods ? { url, methods } : url).ready(),
    async caller(url) {
      const peer = new Kite({ url, ...more }).peer<typeof methods>({ name: 'echo' })
      await peer.ready()
      return (value) => peer.remote.echo(value)
    },
  },
})
