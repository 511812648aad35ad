import { lstat, unlink } from 'node:fs/promises'
import * as net from 'node:net'
import type { Link } from '../../src/link/link.js'
import type { Site } from '../../src/link/site.js'
import type { DialOptions, Listening, ListenOptions, Transport } from '../../src/link/transport.js'
import { noop } from '../../src/util/time.js'
import { bind, boundUrl, hostOf, trackSockets } from '../bind.js'
import { PendingSockets } from '../pending-sockets.js'
import { StreamLink } from './link.js'

/** Loaded on first use: an `import` of `node:tls` would read every root certificate into memory. */
const nodeTls = (): typeof import('node:tls') => process.getBuiltinModule('node:tls')

type ToLink = (socket: net.Socket) => Link

const linkNamed =
  (name: string): ToLink =>
  (socket) =>
    new StreamLink(name, socket, socket)

const heeding = (options: DialOptions | undefined, socket: net.Socket): net.Socket =>
  options?.unref ? socket.unref() : socket

function endpoint(address: string): { host: string; port: number; scheme: string } {
  const url = new URL(address)
  if (!url.port) throw new TypeError(`${url.protocol}// needs a port, as in ${url.protocol}//localhost:3211`)
  return { host: hostOf(url), port: Number(url.port), scheme: url.protocol.slice(0, -1) }
}

/** Port 0 asks the system for a free one, which means something only to a listener. */
export function checkPortIsReal(address: string): void {
  if (new URL(address).port === '0')
    throw new TypeError('nothing listens on port 0. Dial the address that listen() gives')
}

function checkEndpoint(address: string): void {
  endpoint(address)
  checkPortIsReal(address)
}

async function listenOnPort(server: net.Server, address: string): Promise<Listening> {
  const { host, port, scheme } = endpoint(address)
  const destroy = trackSockets(server)
  await bind(server, { host, port })
  return {
    url: boundUrl(scheme, server, host),
    close: () => void server.close(),
    destroy,
  }
}

export const tcpTransport = (toLink = linkNamed('tcp')): Transport => ({
  check: checkEndpoint,
  dial: (url, options) => toLink(heeding(options, net.connect({ ...endpoint(url), noDelay: true }))),
  listen: (url, options) =>
    listenOnPort(
      net.createServer({ noDelay: true, allowHalfOpen: true }, (socket) => options.accept(toLink(socket))),
      url,
    ),
})

export const tlsTransport: Transport = {
  check: checkEndpoint,
  dial(url, options) {
    const { host, port } = endpoint(url)
    const servername = net.isIP(host) ? undefined : host
    return linkNamed('tls')(
      heeding(
        options,
        nodeTls()
          .connect({ servername, ...options.tls, host, port })
          .setNoDelay(),
      ),
    )
  },
  listen(url, options) {
    if (!options.tls) throw new TypeError('tls:// needs the option tls: { cert, key }')
    const server = nodeTls().createServer({ handshakeTimeout: 10_000, ...options.tls, noDelay: true }, (socket) => {
      waiting.linked(socket)
      options.accept(linkNamed('tls')(socket))
    })
    const waiting = new PendingSockets((options as Site).pending, server)
    return listenOnPort(
      server.on('tlsClientError', (_, socket) => socket.destroy()),
      url,
    )
  },
}

function pathOf(url: string): string {
  const path = url.replace(/^[^:]+:\/\//, '')
  if (!path) throw new TypeError('a Unix socket needs a path, as in unix:///run/mesh.sock')
  // The system would cut a longer one short, and silently use another file.
  if (Buffer.byteLength(path) > 103) throw new TypeError('the path of a Unix socket can be 103 bytes long at most')
  return path
}

/** A killed process leaves its socket file behind. It is removed only if it is a socket, and nothing answers on it. */
async function removeIfStale(path: string): Promise<void> {
  if (!(await lstat(path).catch(noop))?.isSocket()) return
  const probe = net.connect(path)
  const failure = await new Promise<NodeJS.ErrnoException | undefined>((done) =>
    probe.on('connect', done).on('error', done),
  )
  probe.destroy()
  if (failure?.code === 'ECONNREFUSED') await unlink(path)
}

export const unixTransport = (toLink = linkNamed('unix')): Transport => ({
  check: pathOf,
  dial: (url, options) => toLink(heeding(options, net.connect({ path: pathOf(url) }))),
  async listen(url: string, { accept }: ListenOptions) {
    const server = net.createServer((socket) => accept(toLink(socket)))
    await removeIfStale(pathOf(url))
    await bind(server, { path: pathOf(url) })
    return { url, close: () => void server.close() }
  },
})
