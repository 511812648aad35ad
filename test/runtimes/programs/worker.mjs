// For workerd. `/play?url` runs the client, and `/plain` and `/sealed` are the servers of one Durable Object.
import * as core from 'kitemesh'
import * as sealing from 'kitemesh/sealed'
import scenario from './scenario.cjs'

const library = { ...core, ...sealing }

export class Hub {
  async fetch(request) {
    this.servers ??= (await scenario.callees(library)).map(
      (options) => new core.KiteServer({ ...options, topics: true }),
    )
    const [theirs, ours] = Object.values(new WebSocketPair())
    this.servers[request.url.endsWith('/sealed') ? 1 : 0].accept(ours, request)
    return new Response(null, { status: 101, webSocket: theirs })
  }
}

export default {
  async fetch(request, { HUB }) {
    const url = new URL(request.url).searchParams.get('url')
    return url ? Response.json(await scenario.play(library, { url })) : HUB.get(HUB.idFromName('hub')).fetch(request)
  },
}
