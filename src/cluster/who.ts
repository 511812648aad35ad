import type { Registrar } from '../kontrol/registrar.js'
import type { Entry } from '../kontrol/registry.js'
import { atMost } from '../link/time.js'
import { errorFromFields, errorToFields, KiteError, refusal } from '../wire/error.js'
import { FarRouter } from './far-router.js'

/** What one router says to another. */
export type Talk = Record<string, unknown>

/** Carries `kite.who` to the router of the kite that is asked, and its answer back. */
export class WhoRelay {
  readonly #questions = new Map<number, (answer: Talk) => void>()
  #lastQuestion = 0

  constructor(
    readonly registrar: Registrar,
    readonly timeout: number,
    readonly say: (to: string, talk: Talk) => void,
  ) {}

  async ask({ owner, info }: Entry, who: unknown): Promise<unknown> {
    if (!(owner instanceof FarRouter)) throw refusal('peerNotFound', 'The kite that matches cannot be asked kite.who')
    const question = ++this.#lastQuestion
    let answer: Talk | undefined
    this.say(owner.id, { kind: 'who', question, id: info.id, who })
    const answered = new Promise<void>((resolve) =>
      this.#questions.set(question, (talk) => {
        answer = talk
        resolve()
      }),
    )
    await atMost(this.timeout, answered)
    this.#questions.delete(question)
    if (!answer) throw new KiteError('kite.who was not answered in time', { type: 'timeout' })
    if (answer.error) throw errorFromFields(answer.error)
    return answer.result
  }

  answered(answer: Talk): void {
    this.#questions.get(answer.question as number)?.(answer)
  }

  async answer(asker: FarRouter, { question, id, who }: Talk): Promise<void> {
    try {
      const holder = this.registrar.holderOf(String(id))
      if (!holder) throw refusal('peerNotFound', 'The kite that matches has left')
      this.say(asker.id, { kind: 'answer', question, result: await holder.call('kite.who', [who]) })
    } catch (thrown) {
      const { type, message } = errorToFields(thrown, true)
      this.say(asker.id, { kind: 'answer', question, error: { type, message: message.slice(0, 1000) } })
    }
  }
}
