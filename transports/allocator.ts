import { noteBulk } from './headroom.js'

const [BULKY_MESSAGE, LARGE_MESSAGE] = [8 * 1024, 32 * 1024]
/** Just under the most that glibc will learn from. */
const LESSON_BYTES = 30_000_000

let taught = false

/**
 * Large messages are garbage by the tens of megabytes between two collections. glibc gives that memory back to the
 * system each time and faults it in again, which costs a fifth of the throughput. Once it has freed one large block it
 * keeps up to twice that size instead (mallopt(3), M_MMAP_THRESHOLD). The block is never touched, so it takes no memory.
 */
export function expectLargeMessages(size: number): void {
  if (size >= BULKY_MESSAGE) noteBulk(size)
  if (size < LARGE_MESSAGE || taught) return
  taught = true
  Buffer.allocUnsafeSlow(LESSON_BYTES)
}
