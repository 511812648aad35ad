import { getHeapSpaceStatistics, getHeapStatistics, setFlagsFromString } from 'node:v8'
import { isMainThread } from 'node:worker_threads'
import { after, now, type Timer } from '../src/link/time.js'

const MIB = 1024 * 1024
const HEADROOM = 96 * MIB
/** V8 itself may let a larger heap grow by that much, unless its limit is low: then it allows about a third. */
const [SMALL_HEAP, LOW_LIMIT] = [32 * MIB, 1024 * MIB]
/** Traffic is bulk from this many bytes within so many milliseconds, and until `LINGER` passes without. */
const [BULK, WITHIN, LINGER] = [16 * MIB, 1000, 5000]

const { bun, deno, electron } = process.versions
/** The flag is the whole process's. Other runtimes may not let it change, and an operator who has set it knows better. */
const OURS_TO_SET = isMainThread && !(bun || deno || electron) && !/heap.growing.percent/.test(process.execArgv.join())

let passed = 0
let since = 0
let growth = 0
let expiry: Timer | undefined

function wantedGrowth(): number {
  const old = getHeapSpaceStatistics().filter(({ space_name: name }) => !name.startsWith('new_'))
  const used = old.reduce((sum, space) => sum + space.space_used_size, 0)
  const { heap_size_limit: limit } = getHeapStatistics()
  const headroom = Math.min(HEADROOM, limit / 4)
  return used < SMALL_HEAP || limit < LOW_LIMIT ? 100 * Math.floor(headroom / used) : 0
}

/** 0 leaves it to V8. */
function setGrowth(percent: number): void {
  if (percent !== growth) setFlagsFromString(`--heap-growing-percent=${percent}`)
  growth = percent
}

/**
 * V8 starts a full collection when the heap and the buffers together have grown by a share of the live heap. In a small
 * process that comes before the cheap collection that would have freed the buffers, and halves the throughput. So while
 * bulk flows, a small heap is given a larger share.
 */
export function noteBulk(size: number): void {
  passed += size
  if (!OURS_TO_SET || passed < BULK) return
  const quick = now() - since < WITHIN
  ;[passed, since] = [0, now()]
  if (!quick) return
  setGrowth(wantedGrowth())
  clearTimeout(expiry)
  expiry = after(LINGER, () => setGrowth(0), true)
}
