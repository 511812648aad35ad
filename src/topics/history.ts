import type { HistoryOptions, Publisher, TopicMessage } from '../kite/topic-types.js'
import { decodeBudget } from '../wire/limits.js'
import { Reader } from '../wire/reader.js'
import { readable } from '../wire/text.js'
import { decoderOf } from '../wire/types.js'
import { toCount } from './batch.js'
import type { ReceptionSettings } from './reception.js'

/** What a listener answers when it is asked for history. */
export interface HistoryPage {
  readonly messages: { value: Uint8Array; from: Publisher; cursor: string; at: number }[]
  /** Whether it was cut short. */
  readonly more: boolean
  /** Whether messages between `after` and these are no longer kept. */
  readonly missed: boolean
}

/** Asks for one page after another. A value that cannot be read is logged and left out. */
export async function readHistory(
  ask: (query: Record<string, unknown>) => Promise<HistoryPage>,
  { after, before, limit = 100 }: HistoryOptions,
  { limits, types, log }: ReceptionSettings,
): Promise<TopicMessage[]> {
  let found: HistoryPage['messages'] = []
  for (let more = true; more && found.length < toCount('limit', limit); ) {
    const rest =
      after === undefined ? { before: found[0]?.cursor ?? before } : { after: found.at(-1)?.cursor ?? after, before }
    const page = await ask({ ...rest, limit: limit - found.length })
    // Messages that went while they were being read would leave a hole in the list.
    if (page.missed) found = []
    found = after === undefined ? page.messages.concat(found) : found.concat(page.messages)
    more = page.more
  }
  return found.flatMap(({ value, from, cursor, at }) => {
    try {
      const reader = new Reader(readable(value), 0, undefined, decodeBudget(limits), decoderOf(types))
      return [{ value: reader.value(limits.depth), from, cursor, at: new Date(at) }]
    } catch (error) {
      log('error', `The message ${cursor} of a topic could not be read`, error)
      return []
    }
  })
}
