import { execFileSync } from 'node:child_process'
import { expect, test } from 'vitest'

const module = new URL('../build/lib/transports/ballast.js', import.meta.url)

/** Megabytes by which a small process's heap has grown: after light traffic, after bulk, and after a quiet period. */
function growth(...flags) {
  const script = `
    const timers = []
    globalThis.setTimeout = (task) => ({ task: timers.push(task) })
    const { noteBulk } = await import('${module}')
    const heap = () => (gc(), process.memoryUsage().heapUsed / 2 ** 20)
    const before = heap()
    const after = (bytes, seconds) => {
      for (let n = 0; n < seconds; n++) {
        noteBulk(bytes)
        timers.shift()?.()
      }
      return Math.round(Math.abs(heap() - before))
    }
    console.log(JSON.stringify([after(1e8, 9), after(1e9, 1), after(1e7, 5), timers.length]))`
  return JSON.parse(execFileSync(process.execPath, ['--expose-gc', ...flags, '--input-type=module', '-e', script]))
}

test('a small heap has ballast only while bulk flows, where that helps, and no timer is left', () => {
  const helps = Number.parseInt(process.versions.node, 10) < 24
  expect(growth('--max-old-space-size=2048')).toEqual([0, helps ? 24 : 0, 0, 0])
})

test('a heap with a low limit gets none', () => {
  expect(growth('--max-old-space-size=256')).toEqual([0, 0, 0, 0])
})
