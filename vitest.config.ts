import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const entry = (name) => fileURLToPath(new URL(`src/entry/${name}.ts`, import.meta.url))

export default defineConfig({
  // Tests run the source. The processes and pages that they start run the build.
  resolve: {
    alias: [
      { find: /^kitemesh$/, replacement: entry('node') },
      { find: /^kitemesh\/(.*)$/, replacement: entry('$1') },
    ],
  },
  test: {
    projects: [
      { extends: true, test: { name: 'main', include: ['test/*.test.ts'] } },
      // ICE uses every network interface, so `npm test` gives these a network of their own.
      { extends: true, test: { name: 'webrtc', include: ['test/webrtc/*.test.ts'] } },
    ],
    setupFiles: ['test/support/leaks.ts'],
    // The native WebRTC module crashes a pool of threads.
    pool: 'forks',
    maxWorkers: 2,
    execArgv: ['--expose-gc'],
    testTimeout: 30_000,
    hookTimeout: 60_000,
  },
})
