import type { Duplex } from 'node:stream'
import { noop } from '../../src/util/time.js'
import { Deframer, PREFIX } from '../framing.js'

/** What a process asks of its helper about one peer, and then the events of one, as simple-peer names them. */
const KINDS = ['make', 'send', 'destroy', 'signal', 'connect', 'data', 'error', 'close'] as const

export type Kind = (typeof KINDS)[number]

/** The value of `send` and `data` is bytes, that of `error` its message, and any other goes as JSON. */
export type Tell = (id: number, kind: Kind, value?: unknown) => void

/** A kind, and the peer's id. */
const HEAD = 5

const hasBytes = (kind: Kind): boolean => kind === 'send' || kind === 'data'

/** Talks over the pipe between a process and its helper. Node's own channel takes twice as long for a small message. */
export function talkOver(pipe: Duplex, heard: Tell): Tell {
  const deframer = new Deframer((message) => {
    const bytes = Buffer.from(message.buffer, message.byteOffset, message.length)
    const [kind, body] = [KINDS[bytes.readUInt8(0)] as Kind, bytes.subarray(HEAD)]
    heard(bytes.readUInt32BE(1), kind, hasBytes(kind) ? body : JSON.parse(String(body)))
  })
  pipe.on('data', (chunk) => deframer.push(chunk)).on('error', noop)
  return (id, kind, value) => {
    const body = hasBytes(kind) ? (value as Uint8Array) : Buffer.from(JSON.stringify(value ?? null))
    const message = Buffer.allocUnsafe(PREFIX + HEAD + body.length)
    message.writeUInt32BE(HEAD + body.length, 0)
    message.writeUInt8(KINDS.indexOf(kind), PREFIX)
    message.writeUInt32BE(id, PREFIX + 1)
    message.set(body, PREFIX + HEAD)
    pipe.write(message)
  }
}
