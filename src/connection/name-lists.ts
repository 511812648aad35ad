import { keepNewest } from '../link/keep-newest.js'
import { namesWeight } from '../wire/weight.js'

const MAX_LISTS = 16
/** By `namesWeight`: about 200 names. */
const MAX_LIST_BYTES = 128 * 1024

/** The lists of methods that other ends have announced of late. The kites of a crowd mostly run a few programs. */
export class NameLists {
  readonly #byOutline = new Map<string, readonly string[]>()

  /** Gives an equal list, which other connections may hold too. */
  shared(names: readonly string[]): readonly string[] {
    if (namesWeight(names) > MAX_LIST_BYTES) return names
    const outline = `${names.length} ${names[0]} ${names.at(-1)}`
    const known = this.#byOutline.get(outline)
    if (known?.every((name, at) => name === names[at])) return known
    this.#byOutline.set(outline, names)
    keepNewest(this.#byOutline, MAX_LISTS)
    return names
  }
}
