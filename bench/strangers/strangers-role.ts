import { Kite } from 'kitemesh'
import { obey } from '../process.js'
import { LOADS } from './loads/all.js'
import { drive } from './run.js'
import type { Scale } from './scale.js'
import { kiteKey, SERVICE, type Target } from './target.js'
import { driveAll } from './together.js'

const commands = {
  /** The gateway's callee is here, so that its work does not slow the honest pair's process. */
  async serve({ ws: url, webKey }: Target) {
    await new Kite({ url, name: SERVICE, auth: kiteKey(webKey), logLevel: 'error' }).on('error', () => {}).ready()
  },
  prepare(name: string | undefined, scale: Scale) {
    for (const load of LOADS) if (!name || load.name === name) load.prepare?.(scale)
  },
  one(name: string, target: Target, scale: Scale, ms: number) {
    const load = LOADS.find((each) => each.name === name)
    if (!load) throw new Error(`No load is named "${name}"`)
    return drive(load, target, scale, AbortSignal.timeout(ms))
  },
  all: (target: Target, scale: Scale, ms: number) => driveAll(LOADS, target, scale, AbortSignal.timeout(ms)),
}

export type StrangerCommands = typeof commands

obey(commands)
