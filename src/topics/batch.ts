import { refusal } from '../wire/error.js'
import type { Encoding } from '../wire/packed.js'
import { freeze } from '../wire/packed.js'

/**
 * A batch, which is what a subscriber is sent, is a run of MessagePack values: each is a tag, followed by that tag's fields.
 */
export enum Tag {
  /** Whom the messages after it are from: the source, and the publisher as bytes. */
  from = 0,
  /** Its number at its source, and its bytes. */
  message = 1,
  /** A source and a number, up to which its messages are missing. With no source, any may be. */
  gap = 2,
  /** The subscriber's position: the sources that count, each with a number that it has at least reached. */
  position = 3,
  /** A key, then who it is and their presence, each as bytes. */
  joined = 4,
  /** A key. */
  left = 5,
  /** The whole list of members follows, up to `listed`. */
  listing = 6,
  listed = 7,
}

/** For each source, which is one run of one listener, the number of the last message that a subscriber has had. */
export type Position = Map<string, number>

const MAX_NAME = 256
export const MAX_MESSAGE = 1024 * 1024
const MAX_SOURCES = 2048

/** The names of the calls by which a kite uses a listener's topics. */
export const PUBLISH = 'kite.publish'
export const SUBSCRIBE = 'kite.subscribe'
export const UNSUBSCRIBE = 'kite.unsubscribe'

export function toTopicName(name: unknown): string {
  if (typeof name === 'string' && name && name.length <= 2 * MAX_NAME && [...name].length <= MAX_NAME) return name
  throw refusal('argumentError', `A topic's name is text of 1 to ${MAX_NAME} characters`)
}

export const isSource = (source: unknown): boolean => typeof source === 'string' && source.length <= 32

export function toPosition(given: unknown): Position {
  const isPlace = ([source, n]: unknown[]): boolean => isSource(source) && Number.isFinite(n)
  if (given instanceof Map && given.size <= MAX_SOURCES && [...given].every(isPlace)) return given
  throw refusal('argumentError', 'This is no position in a topic')
}

/** Encodes a value or a presence. */
export function toData(value: unknown, encoding: Encoding, label: string): Uint8Array {
  const { bytes, references } = freeze(value, encoding, label)
  if (references) throw refusal('sendError', `Cannot send ${label}: a topic takes no function, stream or Blob`)
  return bytes
}
