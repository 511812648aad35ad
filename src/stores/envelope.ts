// How a durable store writes a message: one plain MessagePack map. docs/topics.md states this format, and what was written
// in it must stay readable.

import { Packr } from 'msgpackr/pack'
import { owned } from '../util/bytes.js'
import { attempt, isRecord } from '../wire/error.js'
import type { NewEntry, StoredEntry } from './store.js'

const VERSION = 1

const packr = new Packr({ useRecords: false, structuredClone: false })

/** It gives a view of a buffer that later calls share. */
export function toEnvelope(topic: string, { from: { id, name, username }, value }: NewEntry, at: number): Uint8Array {
  return packr.pack({ version: VERSION, topic, at, from: { id, name, username: username ?? null }, value })
}

/** A byte that MessagePack never uses. */
const UNREADABLE = Uint8Array.of(0xc1)

/** What is no envelope gives an entry that cannot be decoded, for which subscribers get a gap. */
export function fromEnvelope(sequence: number, bytes: Uint8Array): StoredEntry {
  const { version, at, from, value } = Object(attempt(() => packr.unpack(bytes)))
  if (version !== VERSION || !Number.isFinite(at) || !isRecord(from) || !(value instanceof Uint8Array))
    return { sequence, at: Date.now(), from: { id: '', name: '', username: undefined }, value: UNREADABLE }
  const text = (field: unknown): string | undefined => (typeof field === 'string' ? field : undefined)
  return {
    sequence,
    at,
    from: { id: text(from.id) ?? '', name: text(from.name) ?? '', username: text(from.username) },
    value: owned(value),
  }
}
