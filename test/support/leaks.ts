import { afterEach, beforeEach, expect, vi } from 'vitest'

const WATCHED = /Timeout|Immediate|TCP|Process|MessagePort/
const realSetTimeout = setTimeout
let open = []
let before

/** Closes this after the test. If it has stats, they must then show nothing held. */
export function closeAfter(thing) {
  open.push(thing)
  return thing
}

function resources() {
  const counts = {}
  for (const kind of process.getActiveResourcesInfo()) if (WATCHED.test(kind)) counts[kind] = (counts[kind] ?? 0) + 1
  return counts
}

const extra = () => Object.entries(resources()).filter(([kind, count]) => count > (before[kind] ?? 0))

beforeEach(() => {
  before = resources()
})

// After every test: no call, callback, stream, timer, socket or process is left.
afterEach(async () => {
  vi.useRealTimers()
  vi.restoreAllMocks()
  const things = open.reverse()
  open = []
  for (const thing of things) await thing.close()
  const nothing = { connections: 0, pendingCalls: 0, runningCalls: 0, callbacks: 0, streams: 0, bufferedBytes: 0 }
  for (const thing of things) if (thing.stats) expect(thing.stats()).toMatchObject(nothing)
  for (let turn = 0; turn < 200 && extra().length; turn++) {
    await new Promise((resolve) => realSetTimeout(resolve, 10))
    // A timer counts as active until its callback, and the promises that it settles, have run.
    await import('node:fs/promises').then(({ stat }) => stat('.'))
  }
  expect(extra()).toEqual([])
})
