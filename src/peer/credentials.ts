import { after, type Timer } from '../link/time.js'
import { type Credentials, toCredentials } from '../wire/description.js'
import type { Channel, NoticeListener } from './channel.js'
import type { Presented } from './options.js'
import type { Platform } from './platform.js'

/** Fixed credentials, or a source of fresh ones. */
export type Present = Credentials | (() => Credentials | Promise<Credentials>) | undefined

export function toPresent(auth: Presented | undefined, platform: Platform): Present {
  if (!auth) return undefined
  if (typeof auth === 'function') return auth
  const credentials = auth === true ? platform.localCredentials?.() : toCredentials(auth)
  if (credentials) return credentials
  throw new TypeError("A kite's auth is what it presents: { type, key }, a function that returns that, or false")
}

export const present = async (source: Present): Promise<Credentials | undefined> =>
  typeof source === 'function' ? source() : source

const MIN_PAUSE = 100

/** Presents fresh credentials within a session, whenever the other end says how long the last ones hold. */
export function renewal(channel: Channel, source: Present): NoticeListener {
  let timer: Timer | undefined
  // Early, and again after a failure, so that a source that is down for a while costs no call.
  const plan = (lapse: number): void => {
    clearTimeout(timer)
    if (channel.state === 'ended') return
    timer = after(Math.max((lapse - Date.now()) / 4, MIN_PAUSE), async () => {
      try {
        channel.notify({ auth: await present(source) })
      } catch (error) {
        channel.host.log('warning', 'Could not renew the credentials', error)
        plan(lapse)
      }
    })
  }
  return {
    notice: ({ expiresIn }) => typeof expiresIn === 'number' && plan(Date.now() + expiresIn),
    stop: () => clearTimeout(timer),
  }
}
