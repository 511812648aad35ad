import { after, type Timer } from '../link/time.js'
import { sameHolder, toCredentials } from '../wire/description.js'
import { asRefusal, refusal } from '../wire/error.js'
import type { Channel } from './channel.js'
import { authenticate, type Present, present } from './credentials.js'
import type { Verify } from './platform.js'

const MIN_PAUSE = 100

/** Keeps credentials fresh within a session. The end that checks them says how long they last, on its own clock. */
export class Renewal {
  #timer: Timer | undefined
  #checking = false

  constructor(
    readonly channel: Channel,
    readonly source: Present,
    readonly verify: Verify | undefined,
  ) {}

  /** Tells the other end when its credentials lapse. */
  announce(): void {
    const expiresAt = this.verify && this.channel.identity?.expiresAt
    if (expiresAt) this.channel.notify({ expiresIn: expiresAt - Date.now() })
  }

  notice(notice: Record<string, unknown>): void {
    if (typeof notice.expiresIn === 'number') this.#plan(Date.now() + notice.expiresIn)
    if (notice.auth && this.verify && this.channel.identity && !this.#checking)
      void this.#check(this.verify, notice.auth)
  }

  stop(): void {
    clearTimeout(this.#timer)
  }

  /** Renews early, and again after a failure, so that a source that is down for a while costs no call. */
  #plan(lapse: number): void {
    const { channel, source } = this
    this.stop()
    if (typeof source !== 'function' || channel.state === 'ended') return
    this.#timer = after(Math.max((lapse - Date.now()) / 4, MIN_PAUSE), async () => {
      try {
        channel.notify({ auth: await present(source) })
      } catch (error) {
        channel.host.log('warning', 'Could not renew the credentials', error)
        this.#plan(lapse)
      }
    })
  }

  async #check(verify: Verify, credentials: unknown): Promise<void> {
    const { channel } = this
    this.#checking = true
    try {
      const identity = await authenticate(verify, credentials)
      if (!sameHolder(identity, channel.identity))
        throw refusal('authenticationError', 'The renewed credentials are those of another user')
      channel.verified(identity, toCredentials(credentials))
      this.announce()
    } catch (error) {
      channel.close(asRefusal('authenticationError', error))
    }
    this.#checking = false
  }
}
