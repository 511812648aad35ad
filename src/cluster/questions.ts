import type { Entry } from '../kontrol/entry.js'
import { PROBE_TIMEOUT, type Registrar } from '../kontrol/registrar.js'
import { atMost } from '../util/time.js'
import { errorFromFields, errorToFields, KiteError, refusal } from '../wire/error.js'
import { FarRouter } from './far-router.js'

/** What one router says to another. */
export type Talk = Record<string, unknown>

/** Carries questions about a kite to its router, and the answers back. */
export class Questions {
  readonly #open = new Map<number, (answer: Talk) => void>()
  #last = 0

  constructor(
    readonly registrar: Registrar,
    readonly timeout: number,
    readonly say: (to: string, talk: Talk) => void,
  ) {}

  async askWho({ owner, info }: Entry, who: unknown): Promise<unknown> {
    if (!(owner instanceof FarRouter)) throw refusal('peerNotFound', 'The kite that matches cannot be asked kite.who')
    const answer = await this.#ask(owner, { kind: 'who', id: info.id, who }, this.timeout)
    if (!answer) throw new KiteError('kite.who was not answered in time', { type: 'timeout' })
    if (answer.error) throw errorFromFields(answer.error)
    return answer.result
  }

  /** A router that does not answer keeps nobody out. If it was only slow, the later of the two kites keeps the id. */
  async probe(owner: FarRouter, id: string): Promise<boolean> {
    return (await this.#ask(owner, { kind: 'probe', id }, 1.25 * PROBE_TIMEOUT))?.result === true
  }

  answered(answer: Talk): void {
    this.#open.get(answer.question as number)?.(answer)
  }

  async answer(asker: FarRouter, { kind, question, id, who }: Talk): Promise<void> {
    try {
      const result = await (kind === 'probe' ? this.registrar.probe(String(id)) : this.#who(String(id), who))
      this.say(asker.id, { kind: 'answer', question, result })
    } catch (thrown) {
      const { type, message } = errorToFields(thrown, true)
      this.say(asker.id, { kind: 'answer', question, error: { type, message: message.slice(0, 1000) } })
    }
  }

  #who(id: string, who: unknown): Promise<unknown> {
    const holder = this.registrar.holderOf(id)
    if (!holder) throw refusal('peerNotFound', 'The kite that matches has left')
    return holder.call('kite.who', [who])
  }

  async #ask(router: FarRouter, talk: Talk, timeout: number): Promise<Talk | undefined> {
    const question = ++this.#last
    let answer: Talk | undefined
    this.say(router.id, { ...talk, question })
    const answered = new Promise<void>((resolve) =>
      this.#open.set(question, (heard) => {
        answer = heard
        resolve()
      }),
    )
    await atMost(timeout, answered)
    this.#open.delete(question)
    return answer
  }
}
