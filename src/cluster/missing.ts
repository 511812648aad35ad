import { keepNewest } from '../util/keep-newest.js'

/** Every router checks its kites by itself this often, in milliseconds, so one that is cut off is forgotten after that. */
const REMEMBERED_FOR = 10 * 60_000

const MAX_MISSING = 1024

/** The routers that fell silent without a goodbye. Each may be dead, or cut off from NATS and serving its kites. */
export class MissingRouters {
  readonly #byId = new Map<string, { name: string; until: number }>()

  get names(): string[] {
    return [...this.#byId.values()].filter(({ until }) => until > performance.now()).map(({ name }) => name)
  }

  lost(id: string, name: string): void {
    this.#byId.set(id, { name, until: performance.now() + REMEMBERED_FOR })
    keepNewest(this.#byId, MAX_MISSING)
  }

  /** A name holds a router's machine and address, so a router with the same name is the missing one's successor. */
  heard(id: string, name: string): void {
    for (const [missing, each] of this.#byId) if (missing === id || each.name === name) this.#byId.delete(missing)
  }
}
