import { GCProfiler, getHeapStatistics } from 'node:v8'
import { obey } from '../process.js'
import { loadRelease } from '../release.js'
import { OWN_CODE, openTarget } from './target.js'

const profiler = new GCProfiler()

const commands = {
  async start(release: boolean, users: number) {
    const { Router, generateKeys } = release ? await loadRelease() : await import('kitemesh')
    const router = new Router({
      keys: await generateKeys(),
      ...OWN_CODE,
      gateway: true,
      topics: true,
      logLevel: 'error',
    })
    const [target, honestKey] = [await openTarget(router, users), await router.issueKiteKey('honest')]
    return { target, honestKey, heapLimit: getHeapStatistics().heap_size_limit }
  },
  watchHeap: () => profiler.start(),
  /** The heap is largest just before a collection, which may come where no timer can run. */
  peaks(): { peakHeap: number; peakBuffers: number } {
    const { statistics } = profiler.stop()
    const most = (sizes: number[]): number => sizes.reduce((a, b) => Math.max(a, b), 0)
    const heaps = statistics.map(({ beforeGC }) => beforeGC.heapStatistics.usedHeapSize)
    return {
      peakHeap: most([...heaps, process.memoryUsage().heapUsed]),
      peakBuffers: most(statistics.map(({ beforeGC }) => beforeGC.heapStatistics.externalMemory)),
    }
  },
  /** Buffers are outside the heap, and are freed a collection later. */
  held() {
    globalThis.gc?.()
    globalThis.gc?.()
    const { heapUsed, arrayBuffers } = process.memoryUsage()
    return { heap: heapUsed, buffers: arrayBuffers }
  },
}

export type RouterCommands = typeof commands

obey(commands)
