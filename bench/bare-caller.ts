import { pack, RESERVE_START_SPACE, unpack } from 'msgpackr'
import type { Echo } from './contender.js'

const BATCH = 64

/** The caller of contenders/bare.ts, over the socket of Node or of a page. */
export function bareCaller(
  send: (bytes: Uint8Array) => void,
  listen: (receive: (bytes: Uint8Array) => void) => void,
): Echo {
  const waiting: ((answer: unknown) => void)[][] = []
  let values: unknown[] = []
  let resolvers: ((answer: unknown) => void)[] = []
  const flush = (): void => {
    if (!values.length) return
    send((pack as (value: unknown, mode: number) => Uint8Array)(values, RESERVE_START_SPACE | 4))
    waiting.push(resolvers)
    values = []
    resolvers = []
  }
  listen((data) => {
    const answers: unknown[] = unpack(data.subarray(4))
    for (const [at, resolve] of waiting.shift()?.entries() ?? []) resolve(answers[at])
  })
  return (value) =>
    new Promise((resolve) => {
      resolvers.push(resolve)
      if (values.push(value) === BATCH || value instanceof Uint8Array) flush()
      else if (values.length === 1) queueMicrotask(flush)
    })
}
