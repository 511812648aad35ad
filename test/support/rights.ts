import { setImmediate as turn } from 'node:timers/promises'
import { method } from 'kitemesh'

/** A listener's `auth` for keys of the form "username role milliseconds". */
export function byRole({ key }) {
  const [username, role, life] = key.split(' ')
  return { username, role, expiresAt: Date.now() + Number(life) }
}

/** A kite's `auth` that renews about twice a second, with whichever `role` it has by then. */
export function changing(role, username = 'ada') {
  const source = { role, auth: () => ({ type: 'role', key: `${username} ${source.role} 2400` }) }
  return source
}

export const RIGHTS_METHODS = {
  who: method(({ identity }) => identity),
  purge: method({ auth: ({ identity }) => identity.role === 'admin' }, () => 'purged'),
  async *ticks() {
    for (;;) yield await turn(0)
  },
}
