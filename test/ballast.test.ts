import { execFileSync } from 'node:child_process'
import { expect, test } from 'vitest'

const module = new URL('../build/lib/transports/ballast.js', import.meta.url)

/** Megabytes by which a small process's heap has grown: after light traffic, after a burst of bulk, and after a quiet period. */
function growth(...flags) {
  const script = `
    const timers = new Set()
    let time = 0
    performance.now = () => time
    globalThis.setTimeout = (task, ms) => [...timers.add({ task, at: time + ms })].at(-1)
    globalThis.clearTimeout = (timer) => timers.delete(timer)
    const { noteBulk } = await import('${module}')
    const heap = () => (gc(), process.memoryUsage().heapUsed / 2 ** 20)
    const before = heap()
    const after = (bytesPerSecond, ms) => {
      for (const end = time + ms; time < end; time += 10) {
        noteBulk(bytesPerSecond / 100)
        for (const timer of timers) if (timer.at <= time && timers.delete(timer)) timer.task()
      }
      return Math.round(Math.abs(heap() - before))
    }
    console.log(JSON.stringify([after(1e8, 9000), after(5e8, 100), after(1e7, 30_100), timers.size]))`
  return JSON.parse(execFileSync(process.execPath, ['--expose-gc', ...flags, '--input-type=module', '-e', script]))
}

test('a small heap has ballast only while bulk flows, where that helps, and no timer is left', () => {
  const helps = Number.parseInt(process.versions.node, 10) < 24
  expect(growth('--max-old-space-size=2048')).toEqual([0, helps ? 24 : 0, 0, 0])
})

test('a heap with a low limit gets none', () => {
  expect(growth('--max-old-space-size=256')).toEqual([0, 0, 0, 0])
})
