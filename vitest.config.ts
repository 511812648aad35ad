import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { BaseSequencer } from 'vitest/node'

/** Names the `dist/node` of an installed package, to be tested in place of the source. */
const installed = process.env.KITEMESH_UNDER_TEST

const entry = (name) =>
  installed ? `${installed}/${name}.js` : fileURLToPath(new URL(`src/entry/${name}.ts`, import.meta.url))

/** Installing the package takes longest, so it starts first. With no earlier run to go by, vitest sorts by file size. */
class InstallFirst extends BaseSequencer {
  async sort(files) {
    const installs = ({ moduleId }) => Number(moduleId.endsWith('/package.test.ts'))
    return (await super.sort(files)).sort((a, b) => installs(b) - installs(a))
  }
}

export default defineConfig({
  // Tests run the source. The processes and pages that they start run the build.
  resolve: {
    alias: [
      { find: /^kitemesh$/, replacement: entry('node') },
      { find: /^kitemesh\/(.*)$/, replacement: entry('$1') },
    ],
  },
  // Node 20 has no `await using`.
  oxc: { target: 'node20' },
  test: {
    projects: [
      {
        extends: true,
        test: {
          name: 'main',
          include: ['test/*.test.ts', 'test/{application,claims,release,sealed,topics}/*.test.ts'],
        },
      },
      // ICE uses every network interface, so `npm test` gives these a network of their own.
      { extends: true, test: { name: 'webrtc', include: ['test/webrtc/*.test.ts'] } },
      { extends: true, test: { name: 'runtimes', include: ['test/runtimes/*.test.ts'], testTimeout: 120_000 } },
    ],
    setupFiles: ['test/support/leaks.ts'],
    // The native WebRTC module crashes a pool of threads.
    pool: 'forks',
    // One more than two cores, as many tests wait for processes and timers.
    maxWorkers: 3,
    sequence: { sequencer: InstallFirst },
    execArgv: ['--expose-gc'],
    testTimeout: 30_000,
    hookTimeout: 60_000,
  },
})
