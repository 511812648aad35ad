import { once } from 'node:events'
import { createRequire } from 'node:module'
import net from 'node:net'
import { vi } from 'vitest'
import { closeAfter } from './leaks.js'
import { freePort } from './proxy.js'

const require = createRequire(import.meta.url)

export const old = require('kite.js')
export const dnode = require('dnode')
export const upnode = require('upnode')
const { Rope } = require('@rope/node')

function tracked(kite) {
  kite.on('error', () => {})
  closeAfter({ close: () => kite.disconnect() })
  return kite
}

const dialling = (url, transport) => ({
  url: transport === 'SockJS' ? url.replace('ws', 'http') : url,
  transportClass: old.Kite.transport[transport],
  logLevel: 0,
  autoReconnect: false,
})

export const oldKite = (url, transport, options) => tracked(new old.Kite({ ...dialling(url, transport), ...options }))

export const ropeNode = (url, name, api, options) =>
  tracked(new Rope(name, api, { ...dialling(url, 'SockJS'), ...options }))

export function oldKontrol(url, transport, options) {
  const kontrol = new old.Kontrol({ ...dialling(url, transport), ...options }).on('error', () => {})
  tracked(kontrol.kite)
  return kontrol
}

/** kite.js binds every interface, so its `listen` is held to loopback. */
export async function oldServer(transport, options) {
  const port = await freePort()
  const listen = net.Server.prototype.listen
  const spy = vi.spyOn(net.Server.prototype, 'listen').mockImplementation(function () {
    // Its sockjs leaves the socket of a declined upgrade with no error listener, and a closing tab resets it.
    this.on('connection', (socket) => socket.on('error', () => {}))
    return listen.call(this, port, '127.0.0.1')
  })
  const server = new old.KiteServer({
    auth: false,
    logLevel: 0,
    transportClass: old.KiteServer.transport[transport],
    ...options,
  })
  server.listen(port)
  await once(spy.mock.contexts[0], 'listening')
  spy.mockRestore()
  return closeAfter(Object.assign(server, { url: `ws://127.0.0.1:${port}` }))
}

export async function dnodeServer(api, where = { port: 0, host: '127.0.0.1' }) {
  const server = net.createServer((socket) =>
    socket
      .on('error', () => {})
      .pipe(dnode(api, { weak: false }))
      .pipe(socket),
  )
  await once(server.listen(where), 'listening')
  closeAfter(server)
  return where.path ? `dnode+unix://${where.path}` : `dnode://127.0.0.1:${server.address().port}`
}

export async function dnodeClient(url, api) {
  const socket = net.connect(url.includes('unix') ? url.slice(13) : { port: new URL(url).port, host: '127.0.0.1' })
  const client = dnode(api, { weak: false })
  socket
    .on('error', () => {})
    .pipe(client)
    .pipe(socket)
  closeAfter({ close: () => socket.destroy() })
  return new Promise((resolve) => client.on('remote', resolve))
}

/** Calls in dnode's style, and gives the arguments of the callback. */
export const answerOf = (fn, ...args) => new Promise((resolve) => fn(...args, (...answer) => resolve(answer)))
