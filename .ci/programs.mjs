// Installs the system programs that the tests need, where it can: as root, with apt.
import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { findProgram, PROGRAMS } from '../test/support/programs.mjs'

const apt = (...args) =>
  spawnSync('apt-get', args, { stdio: 'inherit', env: { ...process.env, DEBIAN_FRONTEND: 'noninteractive' } })

export function installPrograms(names) {
  const missing = () => names.filter((name) => !findProgram(name))
  const packages = () => missing().map((name) => PROGRAMS[name].debian)
  if (missing().length && process.getuid?.() === 0 && apt('update', '-qq').status === 0)
    apt('install', '-y', '-qq', '--no-install-recommends', ...packages())
  if (!missing().length) return
  const outcome = process.env.CI ? 'With CI set, no test may be skipped.' : 'THE TESTS THAT NEED THEM WILL BE SKIPPED.'
  console.error(
    `\n*** Missing programs: ${missing().join(', ')}. ${outcome}\n*** On Debian: apt-get install ${packages().join(' ')}\n`,
  )
  if (process.env.CI) process.exit(1)
}

// Firefox is only for `npm run test:runtimes`.
if (process.argv[1] === fileURLToPath(import.meta.url))
  installPrograms(Object.keys(PROGRAMS).filter((name) => name !== 'firefox'))
