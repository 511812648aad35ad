import { spawn } from 'node:child_process'
import { Duplex, PassThrough } from 'node:stream'
import { conformance, memoryPair, transportPair } from 'kitemesh/testing'
import { describe, expect, test } from 'vitest'
import { WebSocket } from 'ws'
import { nodePlatform } from '../src/entry/node-platform.js'
import { webTransport } from '../src/entry/node-transports.js'
import { partsOf } from '../src/kite/kite.js'
import { Circuits } from '../src/session/circuits.js'
import { StreamLink } from '../transports/stream/link.js'
import { StandardWebSocketLink } from '../transports/websocket/standard.js'
import { conforms } from './support/conforms.js'
import { failure, readyKite, router } from './support/mesh.js'
import { scratchFolder } from './support/process.js'
import { lacks } from './support/programs.mjs'
import { certificate } from './support/tls.js'

const { transports, wrap } = nodePlatform
const pending = { add() {}, startDeadline() {}, remove() {} }
const site = { pending, refuses() {}, route() {} }
const pairOf = (url, options, transport = transports[url.split(':')[0]]) =>
  transportPair(transport, url, { ...site, ...options })

describe('memory', () => conforms(() => ({ links: memoryPair() })))
describe('ws', () => conforms(() => pairOf('ws://127.0.0.1:0')))
describe('tcp', () => conforms(() => pairOf('tcp://127.0.0.1:0')))
describe('unix', () => conforms(() => pairOf(`unix://${scratchFolder()}/socket`)))

describe.skipIf(lacks('openssl')).each(['wss', 'tls'])('%s', (scheme) =>
  conforms(() => pairOf(`${scheme}://127.0.0.1:0`, { tls: certificate() })),
)

describe("the web platform's WebSocket interface", () => {
  const dial = (url) => new StandardWebSocketLink(new WebSocket(url).on('error', () => {}))
  conforms(() => pairOf('ws://127.0.0.1:0', {}, { ...transports.ws, dial }))
})

describe.each(['sockjs', 'polling'])('SockJS, as %s', (way) =>
  conforms(() => pairOf('ws://127.0.0.1:0', {}, webTransport([way]))),
)

describe('a duplex', () =>
  conforms(() => {
    const pipes = [new PassThrough(), new PassThrough()]
    return { links: [0, 1].map((at) => wrap(Duplex.from({ readable: pipes[at], writable: pipes[1 - at] }))) }
  }))

describe('the pipes of child processes', () =>
  conforms(() => {
    const [there, back] = [spawn('cat'), spawn('cat')]
    const kill = () => [there, back].map((child) => child.kill('SIGKILL'))
    const links = [new StreamLink('stdio', back.stdout, there.stdin), new StreamLink('stdio', there.stdout, back.stdin)]
    return { links, kill, dispose: kill }
  }))

describe('a MessagePort', () =>
  conforms(() => {
    const { port1, port2 } = new MessageChannel()
    return { links: [wrap(port1), wrap(port2)], kill: () => port1.close() }
  }))

describe('the relay', () =>
  conforms(async () => {
    const { url } = await router()
    const kites = [await readyKite(url), await readyKite(url)]
    const [near, far] = kites.map((each) => partsOf(each).uplink.linked.trunk)
    const options = { name: 'relay', firstId: 1, limit: 8 }
    const accepted = new Promise((incoming) => new Circuits(far, { ...options, incoming }))
    const opened = new Circuits(near, options).open({ to: kites[1].id })
    return { links: [opened, await accepted], kill: () => near.close('dead') }
  }))

test.each([
  ['keeps the order', (link, message) => link.send(message.toReversed()), 'changed'],
  ['says when it is full', (link, message) => link.send(message) || true, 'never returned false'],
])('the check "%s" fails a link that does not', async (check, send, message) => {
  const connect = () => ({
    links: memoryPair().map((link) => ({
      start: (to) => link.start(to),
      close: () => link.close(),
      send: (data) => send(link, data),
    })),
  })
  const { run } = conformance(connect).find(({ name }) => name.startsWith(check))
  expect((await failure(run())).message).toContain(message)
})
