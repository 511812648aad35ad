import type { Timer } from '../util/time.js'
import { after, backoff, noop } from '../util/time.js'
import { discard, discardStream, iterate } from '../wire/discard.js'
import { isFinal, KiteError } from '../wire/error.js'
import { onAbort } from './abort.js'

/** The options of `follow`. */
export interface FollowOptions {
  /** Ends it, with a `cancelled` error. */
  signal?: AbortSignal
}

const [MIN_PAUSE, MAX_PAUSE] = [100, 2000]

function isOutage(thrown: unknown): boolean {
  if (!(thrown instanceof KiteError) || isFinal(thrown)) return false
  const { type } = thrown.type === 'timeout' && thrown.cause instanceof KiteError ? thrown.cause : thrown
  return type === 'disconnect' || type === 'peerNotFound'
}

/**
 * The items of the stream that `open` gives. When an outage or a missing peer ends that, `open` is called again with
 * the last item, after a pause that grows to 2 s. Any other error ends it, and so does closing the kite.
 */
export function follow<Item>(
  open: (last?: Item) => AsyncIterable<Item> | PromiseLike<AsyncIterable<Item>>,
  { signal }: FollowOptions = {},
): AsyncIterableIterator<Item> {
  let stopped: KiteError | undefined
  let interrupt: (reason: unknown) => void = noop
  let endStream = noop
  const stop = (): void => {
    stopped ??= new KiteError('The stream was cancelled', { type: 'cancelled', cause: signal?.reason })
    interrupt(stopped)
    endStream()
  }
  /** Makes an `await` end on `stop`. An async generator does not act on `return()` while it is awaiting. */
  const unlessStopped = <Value>(start: () => Value | PromiseLike<Value>): Promise<Value> =>
    new Promise((resolve, reject) => {
      if (stopped) throw stopped
      interrupt = reject
      Promise.resolve(start()).then((value) => (stopped ? discard(value) : resolve(value)), reject)
    })

  async function* run(): AsyncGenerator<Item> {
    const unwatch = signal && onAbort(signal, stop)
    let last: Item | undefined
    let timer: Timer | undefined
    if (signal?.aborted) stop()
    try {
      for (let tries = 0; ; tries++) {
        try {
          const stream = await unlessStopped(() => open(last))
          const iterator = iterate(stream) as AsyncIterator<Item>
          endStream = () => discardStream(stream, iterator)
          for (;;) {
            const step = await unlessStopped(() => iterator.next())
            if (step.done) return
            tries = 0
            last = step.value
            yield last
          }
        } catch (thrown) {
          if (stopped || !isOutage(thrown)) throw stopped ?? thrown
        }
        await unlessStopped(
          () =>
            new Promise<void>((resolve) => {
              timer = after(backoff(tries, MIN_PAUSE, MAX_PAUSE), resolve)
            }),
        )
      }
    } catch (thrown) {
      if (!stopped || signal?.aborted) throw thrown
    } finally {
      clearTimeout(timer)
      unwatch?.()
      endStream()
    }
  }

  const items = run()
  const followed: AsyncIterableIterator<Item> = {
    [Symbol.asyncIterator]: () => followed,
    next: () => items.next(),
    return(value) {
      stop()
      return items.return(value)
    },
  }
  return followed
}
