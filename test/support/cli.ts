import { join } from 'node:path'
import { ROOT, run } from './process.js'

/** Runs the built command of the package in this folder, where it finds no kite.key unless `env` says so. */
export const cli = (folder, args, env) =>
  run(process.execPath, [join(folder, 'dist/node/cli.js'), ...args], {
    env: { KITE_HOME: join(ROOT, 'no-such-folder'), ...env },
  })
