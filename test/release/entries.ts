import { join } from 'node:path'
import { manifestOf } from '../support/release.js'

function resolve(target, conditions) {
  if (typeof target !== 'object') return target
  const chosen = Object.keys(target).find((condition) => condition === 'default' || conditions.includes(condition))
  return chosen && resolve(target[chosen], conditions)
}

/** Each entry of the package in this folder, in Node and in a browser: its label, and the files of its code and types. */
export function entriesOf(folder) {
  return Object.entries(manifestOf(folder).exports).flatMap(([path, target]) =>
    ['node', 'browser'].map((platform) => ({
      label: `kitemesh${path.slice(1)} (${platform})`,
      code: join(folder, resolve(target, [platform, 'import'])),
      types: join(folder, resolve(target, [platform, 'import', 'types'])),
    })),
  )
}
