import { join } from 'node:path'
import { sqliteStore } from 'kitemesh/sqlite'
import { expect } from 'vitest'
import { closeAfter } from './leaks.js'
import { scratchFolder } from './process.js'

export const newPath = () => join(scratchFolder(), 'topics.db')

/** A store with no listener. It is closed after the test. */
export function opened(path, { history = {}, ...options } = {}) {
  const store = closeAfter(sqliteStore(path, options))
  store.open({ history, log: (level, message) => expect.soft(`${level}: ${message}`).toBeUndefined() })
  return store
}

const FROM = { id: 'a1', name: 'ada', username: 'ada' }

/** Gives the sequence. */
export const append = async (store, topic, { size = 100, owner = 'ada', id } = {}) =>
  (await store.append(topic, { from: FROM, value: new Uint8Array(size), owner, id })).sequence

export const read = (store, topic) =>
  store.read(topic, { after: 0, before: Infinity, limit: Infinity, bytes: Infinity, newest: false })
