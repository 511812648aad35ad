import { getHeapStatistics } from 'node:v8'
import { after } from '../src/link/time.js'

const MIB = 1024 * 1024
const BALLAST = 24 * MIB
/** A larger heap needs none. Under a lower limit it would not help, and the room may be needed. */
const [SMALL_HEAP, LEAST_LIMIT] = [48 * MIB, 1024 * MIB]
/** Traffic is bulk from this many bytes in a second. The ballast goes after so many seconds without. */
const [BULK, LINGER] = [160 * MIB, 5]

/** From V8 13 on, which came with Node 24, it only makes each collection longer. */
const HELPS = Number.parseInt(process.versions.v8 ?? '', 10) < 13

let passed = 0
let quiet = 0
let watching = false
let ballast: unknown[] | undefined

function makeBallast(): unknown[] {
  const { used_heap_size: used, heap_size_limit: limit } = getHeapStatistics()
  return new Array(used < SMALL_HEAP && limit >= LEAST_LIMIT ? BALLAST / 8 : 0)
}

function review(): void {
  quiet = passed < BULK ? quiet + 1 : 0
  if (quiet >= LINGER) ballast = undefined
  passed = 0
  watching = !!ballast
  if (watching) after(1000, review, true)
}

/**
 * V8 starts a full collection when the heap and the buffers together pass a multiple of the live heap. In a small
 * process that comes before the cheap collection that would have freed the buffers, and halves the throughput. So while
 * bulk flows, a small heap is made to look larger.
 */
export function noteBulk(size: number): void {
  if (!HELPS) return
  passed += size
  if (passed >= BULK) ballast ??= makeBallast()
  if (!watching) after(1000, review, true)
  watching = true
}
