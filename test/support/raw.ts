import { once } from 'node:events'
import { WebSocket } from 'ws'
import { Frame, frame, handshakeFrame } from '../../src/wire/frames.js'
import { greeting } from '../../src/wire/greeting.js'
import { pack, unpack } from '../../src/wire/packed.js'
import { closeAfter } from './leaks.js'
import { until } from './mesh.js'

/** A WebSocket with no kite behind it, for sending what a kite never would. */
export async function rawSocket(url, options, onMessage = () => {}) {
  const socket = new WebSocket(url, options)
  const received = []
  const closed = new Promise((resolve) => socket.on('close', resolve))
  socket.on('message', (data) => received.push(data)).on('message', onMessage)
  closeAfter({ close: () => socket.on('error', () => {}).terminate() })
  await once(socket, 'open')
  socket.on('error', () => {})
  return { socket, received, closed }
}

/** The same, after a handshake. `answer` is the listener's reply to it. */
export async function rawSession(url, hello = {}) {
  const raw = await rawSocket(url)
  const kite = { id: `raw-${Math.random()}`, name: 'raw', ...hello.kite }
  raw.socket.send(greeting(kite, 0))
  raw.socket.send(handshakeFrame(Frame.open, { methods: [], resumeWithin: 0, ...hello, kite }))
  const reply = await until(() => raw.received[1].subarray())
  let sequence = 0
  const sendBytes = (payload, kind = Frame.data) => raw.socket.send(frame(kind, sequence++, 0, payload))
  return {
    ...raw,
    accepted: reply[0] === Frame.accept,
    answer: unpack(reply, 9),
    sendBytes,
    send: (message) => sendBytes(pack(message)),
  }
}
