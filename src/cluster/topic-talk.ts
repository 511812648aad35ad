import { isSource } from '../topics/batch.js'
import type { LogCopy } from '../topics/log.js'
import type { MemberRecord } from '../topics/members.js'
import { isRecord, malformed } from '../wire/error.js'
import { unpack } from '../wire/packed.js'
import type { RoomReport } from './far-room.js'

/** What routers say to each other about a topic. The first two go to the topic's own address. */
export type TopicTalk =
  | [kind: 'message', source: string, n: number, before: number, from: Uint8Array, bytes: Uint8Array]
  | [kind: 'member', source: string, version: number, key: string, record: MemberRecord | undefined]
  | [kind: 'report', address: string, report: RoomReport]
  | [kind: 'history', address: string, copy: LogCopy]
  | [kind: 'ask' | 'fetch', address: string]

type Check = (value: unknown) => boolean

const isText: Check = (value) => typeof value === 'string'
const isBytes: Check = (value) => value instanceof Uint8Array
const isNumber: Check = Number.isFinite
const isPairOf =
  (holds: Check): Check =>
  (value) =>
    Array.isArray(value) && holds(value[0]) && holds(value[1])
const isMember = isPairOf(isBytes)

const isMapOf = (value: unknown, isKey: Check, isValue: Check): boolean =>
  value instanceof Map && [...value].every(([key, each]) => isKey(key) && isValue(each))

const isReport: Check = (report) =>
  isRecord(report) &&
  [report.source, report.lastGone ?? ''].every(isSource) &&
  [report.last, report.version, report.kept ?? 0].every(isNumber) &&
  isMapOf(report.gone ?? new Map(), isSource, isPairOf(isNumber)) &&
  isMapOf(report.members ?? new Map(), isText, isMember)

const isEntry: Check = (entry) =>
  isRecord(entry) &&
  isSource(entry.source) &&
  [entry.n, entry.at].every(isNumber) &&
  ([entry.from, entry.bytes].every(isBytes) || (entry.from ?? entry.bytes) === undefined)

const isCopy: Check = (copy) =>
  isRecord(copy) &&
  isMapOf(copy.floors, isSource, isNumber) &&
  Array.isArray(copy.entries) &&
  copy.entries.every(isEntry)

const FIELDS = new Map<unknown, Check[]>([
  ['message', [isSource, isNumber, isNumber, isBytes, isBytes]],
  ['member', [isSource, isNumber, isText, (record) => record === undefined || isMember(record)]],
  ['report', [isText, isReport]],
  ['history', [isText, isCopy]],
  ['ask', [isText]],
  ['fetch', [isText]],
])

/** Checks all of it first, as a room keeps what it is told and would fail later. Gives nothing for a newer kind. */
export function readTopicTalk(bytes: Uint8Array): TopicTalk | undefined {
  const talk = unpack(bytes, 0, Infinity)
  const [kind, ...values] = Array.isArray(talk) ? talk : []
  const checks = FIELDS.get(kind)
  if (checks?.every((holds, at) => holds(values[at]))) return talk as TopicTalk
  if (checks || !isText(kind)) throw malformed('it is no message about a topic')
  return undefined
}
