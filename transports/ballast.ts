import { getHeapStatistics } from 'node:v8'
import { after, now, type Timer } from '../src/link/time.js'

const MIB = 1024 * 1024
const BALLAST = 24 * MIB
/** A larger heap needs none. Under a lower limit it would not help, and the room may be needed. */
const [SMALL_HEAP, LEAST_LIMIT] = [48 * MIB, 1024 * MIB]
/** Traffic is bulk from this many bytes within so many milliseconds. The ballast goes after `LINGER` without. */
const [BULK, WITHIN, LINGER] = [16 * MIB, 100, 30_000]

/** From V8 13 on, which came with Node 24, it only makes each collection longer. */
const HELPS = Number.parseInt(process.versions.v8 ?? '', 10) < 13

let passed = 0
let since = 0
let held: { readonly ballast: unknown[]; readonly expiry: Timer } | undefined

function makeBallast(): unknown[] {
  const { used_heap_size: used, heap_size_limit: limit } = getHeapStatistics()
  return new Array(used < SMALL_HEAP && limit >= LEAST_LIMIT ? BALLAST / 8 : 0)
}

function letGo(): void {
  held = undefined
}

/**
 * V8 starts a full collection when the heap and the buffers together pass a multiple of the live heap. In a small
 * process that comes before the cheap collection that would have freed the buffers, and halves the throughput. So while
 * bulk flows, a small heap is made to look larger.
 */
export function noteBulk(size: number): void {
  passed += size
  if (!HELPS || passed < BULK) return
  const quick = now() - since < WITHIN
  ;[passed, since] = [0, now()]
  if (!quick) return
  clearTimeout(held?.expiry)
  held = { ballast: held?.ballast ?? makeBallast(), expiry: after(LINGER, letGo, true) }
}
