import { after, isThenable } from '../link/time.js'
import { refusal } from '../wire/error.js'

/** Milliseconds. Watchers and `recheck()` wait for each answer, so one that is lost would hold them up for ever. */
const HOOK_TIMEOUT = 30_000

/** Asks one of the operator's hooks about rights. It answers at once if the hook does. */
export type Consult = <Answer>(ask: () => Answer | PromiseLike<Answer>) => Answer | Promise<Answer>

/**
 * An answer that takes too long means "try later". One that was on its way when a recheck began may be out of date, and
 * the recheck does not see what it would allow, so the question is put again. Only once, or frequent rechecks would let
 * no answer through: after that, a later check mends what it allowed.
 */
export function consulting(rights: { readonly epoch: number | undefined; doubt(): void }): Consult {
  return <Answer>(ask: () => Answer | PromiseLike<Answer>): Answer | Promise<Answer> => {
    let asOf = rights.epoch
    const first = ask()
    if (!isThenable(first)) return first as Answer
    return new Promise((resolve, reject) => {
      let late = false
      const giveUp = (): void => {
        late = true
        reject(refusal('timeout', `The hook gave no answer within ${HOOK_TIMEOUT} ms`))
      }
      const timer = after(HOOK_TIMEOUT, giveUp, true)
      const current = async (): Promise<Answer> => {
        let answer = (await first) as Answer
        if (!late && asOf !== rights.epoch) {
          asOf = rights.epoch
          answer = await ask()
        }
        if (!late && asOf !== rights.epoch) rights.doubt()
        return answer
      }
      void current()
        .then(resolve, reject)
        .then(() => clearTimeout(timer))
    })
  }
}

/** Questions about one connection's things of one kind that are open together, so that a hook's database is not flooded. */
const ASKED_AT_ONCE = 16

/** Checks each, several at a time. One that fails spares none of the rest: its error is thrown at the end. */
export async function despiteFailures<Item>(
  items: Iterable<Item>,
  check: (item: Item) => unknown,
  atOnce = ASKED_AT_ONCE,
): Promise<void> {
  const [all, failures] = [[...items], [] as unknown[]]
  const left = all.values()
  const work = async (): Promise<void> => {
    for (const item of left)
      try {
        await check(item)
      } catch (error) {
        failures.push(error)
      }
  }
  await Promise.all(Array.from({ length: Math.min(all.length, atOnce) }, work))
  if (failures.length) throw failures[0]
}
