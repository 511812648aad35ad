// Installs the system programs that the tests need, where it can: as root, with apt.
import { spawnSync } from 'node:child_process'
import { missingPrograms, PROGRAMS } from '../test/support/programs.mjs'

const apt = (...args) =>
  spawnSync('apt-get', args, { stdio: 'inherit', env: { ...process.env, DEBIAN_FRONTEND: 'noninteractive' } })

if (missingPrograms().length && process.getuid?.() === 0 && apt('update', '-qq').status === 0)
  apt('install', '-y', '-qq', '--no-install-recommends', ...missingPrograms().map((name) => PROGRAMS[name].debian))

const missing = missingPrograms()
if (missing.length) {
  const packages = missing.map((name) => PROGRAMS[name].debian).join(' ')
  const outcome = process.env.CI ? 'With CI set, no test may be skipped.' : 'THE TESTS THAT NEED THEM WILL BE SKIPPED.'
  console.error(
    `\n*** Missing programs: ${missing.join(', ')}. ${outcome}\n*** On Debian: apt-get install ${packages}\n`,
  )
  if (process.env.CI) process.exit(1)
}
