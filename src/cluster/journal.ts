import type { Entry } from '../kontrol/entry.js'
import { pack } from '../wire/packed.js'

/** Records are sent in messages of about this size. */
const BATCH_BYTES = 256 * 1024

/** An entry as it travels between routers. */
const toRecord = (entry: Entry): object => {
  const { info, identity, methods, url, since, draining = false, awayUntil, instance, serial } = entry
  const away = awayUntil && Math.max(awayUntil - performance.now(), 1)
  return { info, identity, methods, url, since, draining: !!draining, away, instance, serial }
}

function batches(items: Iterable<Entry | string>): Uint8Array[][] {
  const all: Uint8Array[][] = [[]]
  let size = 0
  for (const item of items) {
    const record = pack(typeof item === 'string' ? item : toRecord(item))
    size += record.length
    if (size > BATCH_BYTES && all.push([])) size = record.length
    all.at(-1)?.push(record)
  }
  return all
}

/** This router's own kites, as a numbered series of changes. */
export class Journal {
  version = 0
  readonly #entries = new Map<string, Entry>()
  readonly #changed = new Set<string>()

  /** Returns true for the first change since the last `takeChanges`. */
  note(id: string, entry: Entry | undefined): boolean {
    if (entry) this.#entries.set(id, entry)
    else this.#entries.delete(id)
    return this.#changed.size < this.#changed.add(id).size && this.#changed.size === 1
  }

  takeChanges(): object[] {
    const items = [...this.#changed].map((id) => this.#entries.get(id) ?? id)
    this.#changed.clear()
    return items.length ? batches(items).map((records) => ({ kind: 'changes', version: ++this.version, records })) : []
  }

  snapshot(): object[] {
    const { version } = this
    return batches(this.#entries.values()).map((records, part, all) => ({
      kind: 'snapshot',
      version,
      part,
      last: part === all.length - 1,
      records,
    }))
  }
}
