import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import * as current from 'kitemesh'
import { buildRelease } from '../../.ci/release.mjs'
import { closeAfter } from './leaks.js'
import { ROOT, run } from './process.js'

/** The folder of the released package. Suites skip without it. */
export const RELEASE = buildRelease()

export const manifestOf = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))

/** An entry of the package in this folder, loaded by Node itself, and so not taken for the source. */
export const load = (folder, name = 'kitemesh') => createRequire(join(folder, 'package.json'))(name)

export const binOf = (folder) => join(folder, manifestOf(folder).bin.kitemesh)

/** Runs the command of the package in this folder. */
export const cli = (folder, args, env) =>
  run(process.execPath, [binOf(folder), ...args], { env: { KITE_HOME: join(ROOT, 'no-such-folder'), ...env } })

export const VERSIONS = { released: RELEASE && load(RELEASE), current }

/** Each way to give these many roles to the two versions in which both take part. */
export function mixes(roles) {
  const all = (left) => (left ? all(left - 1).flatMap((mix) => Object.keys(VERSIONS).map((v) => [...mix, v])) : [[]])
  return all(roles).filter((mix) => new Set(mix).size > 1)
}

export async function readyKiteOf(version, options) {
  const made = closeAfter(new VERSIONS[version].Kite(options))
  await made.ready()
  return made
}

/** What the release has and the current package lacks, given a function that lists what the package in a folder has. */
export async function lost(factsOf) {
  const released = await factsOf(RELEASE)
  if (!released.length) throw new Error('Nothing was found in the release')
  const kept = new Set(await factsOf(ROOT))
  return [...new Set(released)].filter((fact) => !kept.has(fact))
}
