import type { Position } from '../topics/batch.js'
import { toPosition } from '../topics/batch.js'
import { attempt } from '../wire/error.js'

export const toEventId = (position: Position): string => [...position].map((place) => place.join(':')).join(',')

/** An id that we did not make gives a position that no listener knows, and so a gap. */
export function fromEventId(id: string): Position {
  const places = id
    .split(',')
    .map((place): [string, number] => [place.split(':')[0] as string, Number(place.split(':')[1])])
  return attempt(() => toPosition(new Map(places))) ?? new Map([['unknown', 0]])
}
