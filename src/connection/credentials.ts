import { after, type Timer } from '../util/time.js'
import type { Credentials } from '../wire/description.js'
import type { Connection, ConnectionFollower } from './connection.js'
import type { Settings } from './settings.js'

/** Fixed credentials, or a source of fresh ones. */
export type CredentialSource = Credentials | (() => Credentials | Promise<Credentials>) | undefined

export const present = async (source: CredentialSource): Promise<Credentials | undefined> =>
  typeof source === 'function' ? source() : source

const MIN_PAUSE = 100

/** Presents fresh credentials within a session, whenever the other end says how long the last ones hold. */
export function renewal(
  connection: Connection,
  source: CredentialSource,
  { unref }: Pick<Settings, 'unref'>,
): ConnectionFollower {
  let timer: Timer | undefined
  // Renew after a quarter of the time left, and retry likewise, so that a short outage of the source fails no call.
  const plan = (lapse: number): void => {
    clearTimeout(timer)
    if (connection.state === 'ended') return
    timer = after(
      Math.max((lapse - Date.now()) / 4, MIN_PAUSE),
      async () => {
        try {
          connection.notify({ auth: await present(source) })
        } catch (error) {
          connection.log('warning', 'Could not renew the credentials', error)
          plan(lapse)
        }
      },
      unref,
    )
  }
  return {
    notice: ({ expiresIn }) => typeof expiresIn === 'number' && plan(Date.now() + expiresIn),
    ended: () => clearTimeout(timer),
  }
}
