// Plays one role, prints a line of JSON, and ends by itself: a client when it is done, a listener when its input closes.
import process from 'node:process'
import * as core from 'kitemesh'
import * as sealing from 'kitemesh/sealed'
import scenario from './scenario.cjs'

const library = { ...core, ...sealing }
const [role, url] = process.argv.slice(2)

function serveWithBun(server) {
  const http = Bun.serve({
    hostname: '127.0.0.1',
    port: 0,
    fetch: (request, bun) => (bun.upgrade(request, { data: { request } }) ? undefined : new Response('the app')),
    websocket: {
      open(socket) {
        const link = {
          name: 'websocket',
          start: (receiver) => Object.assign(socket.data, { receiver }),
          send: (message) => socket.send(message) > 0,
          close: () => queueMicrotask(() => socket.close()),
        }
        server.accept(link, socket.data.request)
      },
      message: (socket, message) => socket.data.receiver.message(message),
      drain: (socket) => socket.data.receiver.drain(),
      close: (socket) => socket.data.receiver.close(),
    },
  })
  process.stdin.on('end', () => http.unref())
  return `ws://127.0.0.1:${http.port}`
}

async function start() {
  if (role === 'client') return [await scenario.play(library, { url })]
  const callees = await scenario.callees(library)
  if (role === 'router') {
    const router = new core.Router({ gateway: true })
    const address = await router.listen(0)
    const kites = callees.map((options) => new core.Kite({ ...options, url: address }))
    await Promise.all(kites.map((kite) => kite.ready()))
    return [{ url: address }, ...kites, router]
  }
  const servers = callees.map((options) => new core.KiteServer({ ...options, topics: true }))
  const urls = await Promise.all(
    servers.map((server) => (role === 'Bun.serve' ? serveWithBun(server) : server.listen(0))),
  )
  return [{ url: urls[0], sealedUrl: urls[1] }, ...servers]
}

start().then(([report, ...open]) => {
  console.log(JSON.stringify(report))
  if (open.length) process.stdin.on('end', () => Promise.all(open.map((each) => each.close()))).resume()
})
