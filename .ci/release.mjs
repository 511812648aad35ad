// Builds the released version from git history, for the tests that mix it with the current code.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const RELEASE = { version: '0.1.0', commit: 'e1a998db851f55c9908069bce3e994788dca3aeb' }

/** What its build reads, and the programs that were written against it. */
const PATHS = ['package.json', 'tsconfig.json', '.ci', 'src', 'transports', 'examples', 'test/fixtures/consumer']

const ROOT = fileURLToPath(new URL('..', import.meta.url))

// Within the project, it finds its tools and dependencies in our node_modules. Its own package.json is the nearest,
// so the name `kitemesh` there means the release.
const FOLDER = join(ROOT, 'build/release', RELEASE.commit.slice(0, 12))

function inHistory() {
  if (!existsSync(join(ROOT, '.git'))) return false
  const args = ['rev-parse', '--quiet', '--verify', `${RELEASE.commit}^{commit}`]
  const { status, error, stderr } = spawnSync('git', args, { cwd: ROOT, encoding: 'utf8' })
  // A git that cannot read the repository is no reason to skip.
  if (status !== 0 && status !== 1) throw error ?? new Error(`Cannot read the git history: ${stderr}`)
  return status === 0
}

/** The folder appears whole, by a rename. Of two processes that build at once, the slower drops its copy. */
function build() {
  mkdirSync(dirname(FOLDER), { recursive: true })
  const cwd = mkdtempSync(`${FOLDER}-`)
  try {
    execFileSync('git', ['archive', '--output', join(cwd, 'source.tar'), RELEASE.commit, ...PATHS], { cwd: ROOT })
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

/** The folder of the released package, which is built on first use. Undefined where the history lacks it. */
export function buildRelease() {
  if (existsSync(FOLDER)) return FOLDER
  if (!inHistory()) {
    console.error(
      `\n*** The git history lacks ${RELEASE.commit}, which is version ${RELEASE.version}.` +
        '\n*** THE TESTS AGAINST THAT RELEASE WILL BE SKIPPED. In a shallow clone: git fetch --unshallow\n',
    )
    return undefined
  }
  build()
  return FOLDER
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const folder = buildRelease()
  if (folder) console.log(folder)
}
