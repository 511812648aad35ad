import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { WebSocket } from 'ws'
import { closeAfter } from '../support/leaks.js'
import { listening, next } from '../support/mesh.js'
import { load, lost, manifestOf, RELEASE } from '../support/release.js'
import { entriesOf } from './entries.js'

const codeOf = (folder, label) => entriesOf(folder).find((entry) => entry.label === label)?.code

/** What a module exports, or what a script build puts in its global. */
function exportsOf(folder, file) {
  if (!file.endsWith('.min.js')) return load(folder, file)
  return new Function('self', `${readFileSync(file, 'utf8')}\nreturn kitemesh`)(globalThis)
}

/** The members that the release marks as internal. Its Node entry uses that mark only to keep kite.js's out of the types. */
function plumbing() {
  const source = join(RELEASE, 'src')
  const files = readdirSync(source, { recursive: true }).filter(
    (file) => /\.ts$/.test(file) && file !== 'entry/node.ts',
  )
  const marked = /@internal.*?\*\/\s*(?:(?:readonly|override|async) )*(\w+)/gs
  const namesIn = (file) => [...readFileSync(join(source, file), 'utf8').matchAll(marked)].map(([, name]) => name)
  return new Set(files.flatMap(namesIn))
}

function read(object, name) {
  try {
    return object[name]
  } catch {
    return undefined
  }
}

/** kite.js's programs assign to these. For all other members, the types say whether a program may. */
const ASSIGNED = ['options', 'logger']

/** The names of an object's own and inherited members, with the kind of each that has a value. */
function membersOf(label, object) {
  const facts = []
  for (let at = object; at && at !== Object.prototype && at !== Function.prototype; at = Object.getPrototypeOf(at))
    for (const [name, { writable, set }] of Object.entries(Object.getOwnPropertyDescriptors(at))) {
      if (name === 'prototype') continue
      const kind = typeof read(object, name)
      facts.push(`${label}.${name}`)
      if (kind !== 'undefined') facts.push(`${label}.${name} is of type ${kind}`)
      if (ASSIGNED.includes(name) && (writable || set)) facts.push(`${label}.${name} can be set`)
    }
  return facts
}

/** One of each object that an entry makes or hands out. An entry that cannot listen is served by `node`. */
async function specimensOf(entry, node) {
  const { Kite, Kontrol, KiteApi, KiteError, KiteServer, KontrolServer, Router, method } = entry
  const router = await listening(node.Router)
  const [kite, callee] = ['kite', 'callee'].map((id) => closeAfter(new Kite({ url: router.url, id })))
  await callee.ready()
  const peer = kite.peer('callee')
  const [connection] = await Promise.all([next(callee, 'connection'), peer.tell('kite.ping')])
  callee.expose({ keep: method((ctx) => void Object.assign(specimens, { ctx })) })
  const kontrol = closeAfter(new Kontrol({ url: router.url }))
  const watcher = await kontrol.watchKites()
  const specimens = {
    ...entry,
    ...{ kite, peer, connection, kontrol, watcher },
    'Kite.transport': Kite.transport,
    'Kite.DebugLevel': Kite.DebugLevel,
    'kite.options': kite.options,
    'kite.logger': kite.logger,
    'kite.kontrol': kite.kontrol,
    'connection.kite': connection.kite,
    'watcher.changes': watcher.changes,
    listing: await kontrol.fetchKite({ query: { id: 'callee' } }),
    error: new KiteError('failed', { code: 1, data: 2 }),
    api: KiteApi && new KiteApi(kite, { auth: false }),
    'method()': method(() => {}),
  }
  await peer.tell('keep')
  if (!Router) return specimens
  const server = await listening(KiteServer, { kontrol: router.url })
  const [accepted] = await Promise.all([next(server, 'connection'), closeAfter(new Kite(server.url)).ready()])
  return {
    ...specimens,
    ...{ router, server, kontrolServer: await listening(KontrolServer) },
    'server.logger': server.logger,
    'accepted.kite': accepted.kite,
  }
}

async function factsOf(folder, label) {
  const entry = exportsOf(folder, codeOf(folder, label))
  const specimens = Object.entries(await specimensOf(entry, load(folder)))
  const classes = Object.entries(entry).filter(([, value]) => value.prototype)
  return specimens.flatMap(([name, object]) => [
    ...membersOf(name, object),
    ...classes.filter(([, Class]) => object instanceof Class).map(([kind]) => `${name} is an instance of ${kind}`),
  ])
}

describe.skipIf(!RELEASE)('nothing that was released is gone from', () => {
  test("the package's entries and commands", async () => {
    const files = (folder) => [
      ...entriesOf(folder).flatMap(({ label, code, types }) => (existsSync(code) && existsSync(types) ? label : [])),
      ...Object.entries(manifestOf(folder).bin).flatMap(([name, file]) => (existsSync(join(folder, file)) ? name : [])),
    ]
    expect(await lost(files)).toEqual([])
  })

  test("each entry's exports", async () => {
    const exported = (folder) =>
      entriesOf(folder)
        .filter(({ code }) => code.endsWith('.js'))
        .flatMap(({ label, code }) =>
          Object.entries(exportsOf(folder, code)).map(([name, value]) => `${label}: ${typeof value} ${name}`),
        )
    expect(await lost(exported)).toEqual([])
  })

  test.each([
    'kitemesh (node)',
    'kitemesh/compat (node)',
    'kitemesh (browser)',
    'kitemesh/compat (browser)',
    'kitemesh/dist/kitemesh.min.js (browser)',
    'kitemesh/dist/kitemesh.full.min.js (browser)',
  ])('the classes and objects of %s', async (label) => {
    vi.stubGlobal('WebSocket', WebSocket)
    onTestFinished(() => vi.unstubAllGlobals())
    // A name that only a browser build has is a private one that was shortened.
    const [internal, inNode] = [plumbing(), new Set(await factsOf(RELEASE, 'kitemesh (node)'))]
    const isPublic = (fact) => inNode.has(fact) && !internal.has(fact.split(' ')[0].split('.').at(-1))
    expect(await lost(async (folder) => (await factsOf(folder, label)).filter(isPublic))).toEqual([])
  })
})
