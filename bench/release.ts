// Builds the latest release from git history, as the contender that shows whether anything has fallen behind it.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'

/** Version 0.2.0. A shallow clone may lack it: `git fetch --unshallow`, or leave the contender out with `--only`. */
const COMMIT = '1da86a2312eca513609e7f41c265a0c65962d392'

/** What its build reads. */
const PATHS = ['package.json', 'package-lock.json', 'tsconfig.json', '.ci', 'src', 'transports']

/** Within the project, it finds its tools and dependencies in our node_modules. */
const FOLDER = resolve('build/release', COMMIT.slice(0, 12))

/** The folder appears whole, by a rename. Of two processes that build at once, the slower drops its copy. */
function build(): void {
  mkdirSync(dirname(FOLDER), { recursive: true })
  const cwd = mkdtempSync(`${FOLDER}-`)
  try {
    execFileSync('git', ['archive', '--output', join(cwd, 'source.tar'), COMMIT, ...PATHS])
    execFileSync('tar', ['-xf', 'source.tar'], { cwd })
    execFileSync(process.execPath, ['.ci/build.mjs'], { cwd })
    for (const spent of ['source.tar', 'build']) rmSync(join(cwd, spent), { recursive: true })
    renameSync(cwd, FOLDER)
  } catch (error) {
    if (!existsSync(FOLDER)) throw error
  } finally {
    rmSync(cwd, { recursive: true, force: true })
  }
}

/** Where the released package is. It is built on first use. */
export function releaseFolder(): string {
  if (!existsSync(FOLDER)) build()
  return FOLDER
}

export const loadRelease = (): Promise<typeof import('kitemesh')> =>
  import(pathToFileURL(`${releaseFolder()}/dist/node/node.js`).href)
