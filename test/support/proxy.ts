import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { shaper } from '../../bench/shaper.js'
import { closeAfter } from './leaks.js'

/** A TCP proxy in front of a listener, whose sockets a test can break. */
export async function proxy(target) {
  const pairs = new Set()
  let refusing = false
  let queued
  let recorded
  const server = createServer({ noDelay: true }, (client) => {
    if (refusing) client.destroy()
    else if (queued) queued.push(client.on('error', () => {}))
    else pass(client)
  })
  const pass = (client) => {
    const upstream = connect({ port: Number(new URL(target).port), host: '127.0.0.1', noDelay: true })
    const pair = { client, upstream, silent: false }
    pairs.add(pair)
    if (recorded) upstream.on('data', (bytes) => recorded.push(bytes))
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      from.pipe(to, { end: false })
      from.on('error', () => {}).on('close', () => pair.silent || to.end())
    }
  }
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const cut = () => {
    for (const { client, upstream } of pairs) for (const socket of [client, upstream]) socket.destroy()
    pairs.clear()
  }
  return closeAfter({
    url: target.replace(/:\d+/, `:${server.address().port}`),
    cut,
    /** Discards the bytes of the present sockets without closing them. New sockets work. */
    silence() {
      for (const pair of pairs) {
        pair.silent = true
        for (const socket of [pair.client, pair.upstream]) socket.unpipe().resume()
      }
    },
    /** Stops reading the present sockets, both ways. New sockets work. */
    freeze() {
      for (const { client, upstream } of pairs) for (const socket of [client, upstream]) socket.unpipe().pause()
    },
    /** Stops reading what the listener sends. */
    stall() {
      for (const { upstream } of pairs) upstream.unpipe().pause()
    },
    unstall() {
      for (const { client, upstream } of pairs) upstream.pipe(client, { end: false })
    },
    /** Keeps what the listener sends on new sockets. Gives what returns all of it so far. */
    record() {
      recorded = []
      return () => Buffer.concat(recorded)
    },
    /** Leaves new sockets unanswered. Gives their growing list, and what passes one on. */
    queue() {
      queued = []
      return { queued, pass }
    },
    down() {
      refusing = true
      cut()
    },
    up() {
      refusing = false
    },
    close() {
      cut()
      for (const client of queued ?? []) client.destroy()
      server.close()
    },
  })
}

/** A port on which nothing listens. */
export async function freePort() {
  const server = createServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

/** The same with a delay, and perhaps a limit on its rate. */
export const slowProxy = async (target, path) => closeAfter(await shaper(target, path))
