import { spawnSync } from 'node:child_process'
import { expect, test } from 'vitest'

const module = new URL('../build/lib/transports/headroom.js', import.meta.url)

/** Whether a process's heap has more room to grow: after light traffic, after a burst of bulk, and after a quiet period. */
function roomy(flags, heapMb = 0) {
  const script = `
    import { syncBuiltinESMExports } from 'node:module'
    import v8 from 'node:v8'
    globalThis.application = new Array(${heapMb} * 2 ** 17).fill(0)
    gc()
    const [timers, set] = [new Set(), v8.setFlagsFromString]
    let [time, percent] = [0, 0]
    v8.setFlagsFromString = (flag) => {
      set(flag)
      percent = Number(flag.split('=')[1])
    }
    syncBuiltinESMExports()
    performance.now = () => time
    globalThis.setTimeout = (task, ms) => [...timers.add({ task, at: time + ms })].at(-1)
    globalThis.clearTimeout = (timer) => timers.delete(timer)
    const { noteBulk } = await import('${module}')
    const after = (bytesPerSecond, ms) => {
      for (const end = time + ms; time < end; time += 10) {
        noteBulk(bytesPerSecond / 100)
        for (const timer of timers) if (timer.at <= time && timers.delete(timer)) timer.task()
      }
      return percent > 0
    }
    console.log(JSON.stringify([after(1e7, 9000), after(5e8, 100), after(1e6, 5100)]))`
  const args = ['--expose-gc', ...flags, '--input-type=module', '-e', script]
  const { stdout, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8' })
  // V8 complains here of a flag that it does not know.
  expect(stderr).toBe('')
  return JSON.parse(stdout)
}

const LARGE_LIMIT = '--max-old-space-size=2048'

test.each([
  ['a small heap', [LARGE_LIMIT]],
  ['a heap under a low limit', ['--max-old-space-size=256'], 40],
])('%s has more room only while bulk flows', (_, flags, heapMb) => {
  expect(roomy(flags, heapMb)).toEqual([false, true, false])
})

test.each([
  ['the heap is large', [LARGE_LIMIT], 40],
  ['a quarter of a low limit is in use', ['--max-old-space-size=256'], 80],
  ['the operator has set the flag', [LARGE_LIMIT, '--heap-growing-percent=0']],
])('it is left to V8 where %s', (_, flags, heapMb) => {
  expect(roomy(flags, heapMb)).toEqual([false, false, false])
})
