import type { Entry } from '../kontrol/entry.js'
import { PROBE_TIMEOUT, type Registrar } from '../kontrol/registrar.js'
import { atMost } from '../util/time.js'
import { errorFromFields, errorToFields, KiteError, refusal } from '../wire/error.js'
import { FarRouter } from './far-router.js'

/** What one router says to another. */
export type Talk = Record<string, unknown>

/** What a router tells the consoles of the others: of one of its kites, and of itself. */
export interface Inspected {
  activity(id: string): Promise<unknown>
  refused(): unknown
}

/** Carries questions about a kite or a router to that router, and the answers back. */
export class Questions {
  readonly #open = new Map<number, (answer: Talk) => void>()
  #last = 0

  constructor(
    readonly registrar: Registrar,
    readonly timeout: number,
    readonly say: (to: string, talk: Talk) => void,
    readonly inspected?: Inspected,
  ) {}

  async askWho({ owner, info }: Entry, who: unknown): Promise<unknown> {
    if (!(owner instanceof FarRouter)) throw refusal('peerNotFound', 'The kite that matches cannot be asked kite.who')
    const answer = await this.#ask(owner, { kind: 'who', id: info.id, who }, this.timeout)
    return resultOf(answer, 'kite.who')
  }

  /** Asks for the activity of one of a router's kites or, with no id, for what the router has refused. */
  async inspect(router: FarRouter, id: string | undefined, timeout: number): Promise<unknown> {
    return resultOf(await this.#ask(router, { kind: 'inspect', id }, timeout), 'The question')
  }

  /** A router that does not answer keeps nobody out. If it was only slow, the later of the two kites keeps the id. */
  async probe(owner: FarRouter, id: string): Promise<boolean> {
    return (await this.#ask(owner, { kind: 'probe', id }, 1.25 * PROBE_TIMEOUT))?.result === true
  }

  answered(answer: Talk): void {
    this.#open.get(answer.question as number)?.(answer)
  }

  async answer(asker: FarRouter, talk: Talk): Promise<void> {
    const { question } = talk
    try {
      const result = await this.#resultFor(talk)
      this.say(asker.id, { kind: 'answer', question, result })
    } catch (thrown) {
      const { type, message } = errorToFields(thrown, true)
      this.say(asker.id, { kind: 'answer', question, error: { type, message: message.slice(0, 1000) } })
    }
  }

  #resultFor({ kind, id, who }: Talk): unknown {
    if (kind === 'inspect') return typeof id === 'string' ? this.inspected?.activity(id) : this.inspected?.refused()
    return kind === 'probe' ? this.registrar.probe(String(id)) : this.#who(String(id), who)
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

function resultOf(answer: Talk | undefined, asked: string): unknown {
  if (!answer) throw new KiteError(`${asked} was not answered in time`, { type: 'timeout' })
  if (answer.error) throw errorFromFields(answer.error)
  return answer.result
}
