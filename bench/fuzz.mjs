// The long run of the fuzz targets in test/fuzz. Each has its own process, with a cap on its heap and its time.
import { spawnSync } from 'node:child_process'
import { parseArgs } from 'node:util'
import { fuzz, TARGETS } from '../test/fuzz/fuzz.ts'

const HEAP_MB = 128
const SECONDS = 300
/** No input is larger than a few kilobytes, so one that takes this many milliseconds has found something. */
const SLOW = 1000

const text = { type: 'string' }
const { values } = parseArgs({
  options: { runs: { ...text, default: '300000' }, seed: { ...text, default: '2' }, target: text },
})

if (values.target) {
  const slowest = await fuzz(values.target, Number(values.runs), Number(values.seed))
  console.log(`${values.target}: ${values.runs} inputs, the slowest in ${slowest.toFixed(0)} ms`)
  process.exitCode = Number(slowest > SLOW)
} else
  for (const target of Object.keys(TARGETS)) {
    const args = [`--max-old-space-size=${HEAP_MB}`, ...process.execArgv, ...process.argv.slice(1), '--target', target]
    const { status, signal } = spawnSync(process.execPath, args, { stdio: 'inherit', timeout: SECONDS * 1000 })
    if (status === 0) continue
    console.error(`${target}: FAILED${signal ? ', out of time or memory' : ''}`)
    process.exitCode = 1
  }
