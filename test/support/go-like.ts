// Ends that behave on the wire as Go kite does, and note each message that would have ended a Go process.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { expect } from 'vitest'
import { WebSocketServer } from 'ws'
import { closeAfter } from './leaks.js'
import { rawSocket } from './raw.js'

export const GO_KITE = {
  name: 'go',
  username: 'ada',
  id: 'go-1',
  environment: 'test',
  region: 'local',
  version: '1.0.0',
  hostname: 'host',
}

const allStrings = (value) =>
  typeof value === 'object' && Object.values(value ?? {}).every((field) => typeof field === 'string')

function goEnd(write, methods, kite = GO_KITE) {
  const callbacks = []
  const end = { received: [], fatal: [] }
  const send = (method, args) => {
    const paths = {}
    const scrub = (value, path) => {
      if (typeof value === 'function') paths[callbacks.push(value) - 1] = path
      if (typeof value !== 'object' || !value) return typeof value === 'function' ? '[Function]' : value
      if (Array.isArray(value)) return value.map((item, at) => scrub(item, [...path, at]))
      return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, scrub(item, [...path, key])]))
    }
    write(JSON.stringify({ method, arguments: scrub(args, []), callbacks: paths }))
  }
  end.tell = (method, withArgs = null, authentication = null) =>
    new Promise((resolve) => {
      const responseCallback = (...args) => {
        if (args.length !== 1 || !('error' in args[0] && 'result' in args[0]) || !allStrings(args[0].error))
          end.fatal.push(args)
        resolve(args[0])
      }
      send(method, [{ kite, authentication, responseCallback, withArgs }])
    })
  end.read = async (json) => {
    const message = JSON.parse(json)
    end.received.push(JSON.parse(json))
    for (const [id, path] of Object.entries(message.callbacks))
      path.slice(0, -1).reduce((holder, key) => holder[key], message.arguments)[path.at(-1)] = (...args) =>
        send(Number(id), args)
    if (typeof message.method === 'number') return callbacks[message.method](...message.arguments)
    const [envelope, ...more] = message.arguments
    if (
      more.length ||
      !Array.isArray(envelope?.withArgs) ||
      !allStrings(envelope.kite) ||
      !allStrings(envelope.authentication ?? null)
    )
      return end.fatal.push(json)
    const handler = { 'kite.ping': () => 'pong', ...methods }[message.method]
    try {
      if (!handler) throw { type: 'methodNotFound', message: `Method not found: ${message.method}` }
      envelope.responseCallback({ error: null, result: (await handler(...envelope.withArgs, envelope)) ?? null })
    } catch (error) {
      envelope.responseCallback({ error: { type: 'genericError', code: '', id: '', ...error }, result: null })
    }
  }
  closeAfter({ close: () => expect(end.fatal).toEqual([]) })
  return end
}

/** Serves nothing but SockJS, at /kite. With `upgrades` off it is as behind a proxy that passes no WebSocket. */
export async function goServer(methods, { upgrades = true } = {}) {
  const ends = []
  const sessions = new Map()
  const http = createServer(async (request, response) => {
    const [, id, action] = /^\/kite\/\d{3}\/(\w{20})\/(xhr|xhr_send)$/.exec(request.url) ?? []
    response.setHeader('Access-Control-Allow-Origin', '*')
    if (!id) return response.writeHead(request.url === '/kite' ? 200 : 400).end('Welcome to SockJS!\n')
    const session = sessions.get(id) ?? { frames: ['o', 'c[2010,"Another connection still open"]', 'h'] }
    const flush = () =>
      session.poll && session.frames.length && session.poll.end(`${session.frames.shift()}\n`) && delete session.poll
    session.end ??=
      ends[ends.push(goEnd((json) => session.frames.push(`a${JSON.stringify([json])}`) && flush(), methods)) - 1]
    sessions.set(id, session)
    if (action === 'xhr') return Object.assign(session, { poll: response }) && flush()
    for (const json of JSON.parse(await text(request))) session.end.read(json)
    response.writeHead(204).end()
  })
  const sockets = new WebSocketServer({ noServer: true })
  http.on('upgrade', (request, socket, head) => {
    if (!upgrades || !/^\/kite\/\d{3}\/\w{20}\/websocket$/.test(request.url))
      return socket.end(
        `HTTP/1.1 ${request.url === '/kite' ? '200 OK' : '400 Bad Request'}\r\nContent-Length: 0\r\n\r\n`,
      )
    sockets.handleUpgrade(request, socket, head, (webSocket) => {
      const end = goEnd((json) => webSocket.send(`a${JSON.stringify([json])}`), methods)
      ends.push(end)
      webSocket.on('message', (frame) => JSON.parse(frame).map(end.read)).send('o')
    })
  })
  await once(http.listen(0, '127.0.0.1'), 'listening')
  closeAfter({ close: () => http.close().closeAllConnections() })
  return { ends, url: `http://127.0.0.1:${http.address().port}/kite` }
}

/** Dials as Go does: straight to the session's WebSocket, with the URL's own origin, and sending before `o`. */
export async function goClient(url, methods = {}, kite) {
  const { socket } = await rawSocket(
    `${url}/309/d761aad009cb491a1c3a/websocket`,
    { origin: new URL(url.replace('ws', 'http')).origin },
    (frame) => {
      if (frame[0] === 0x61) setImmediate(() => JSON.parse(frame.subarray(1)).map(end.read))
    },
  )
  const end = goEnd((json) => socket.send(JSON.stringify([json])), methods, kite)
  return Object.assign(end, { socket })
}
