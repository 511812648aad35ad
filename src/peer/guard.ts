import { after, type Timer } from '../link/time.js'
import {
  ANONYMOUS,
  type Credentials,
  type Identity,
  type KiteInfo,
  sameHolder,
  toCredentials,
} from '../wire/description.js'
import { asRefusal, isRecord, messageOf, refusal } from '../wire/error.js'
import type { Channel, NoticeListener } from './channel.js'
import type { Service } from './methods/service.js'

/** Gives an identity. Throws, or returns nothing, to refuse. */
export type Verify = (credentials: Credentials) => unknown

export const NO_CREDENTIALS = 'No authentication information is provided'

const publicNames = (service: Service): string[] =>
  service.names.filter((name) => service.find(name)?.spec.auth === false)

/** A demand for credentials. */
export class Guard {
  constructor(readonly verify: Verify) {}

  /** Checks credentials. Every failure is an `authenticationError` that does not repeat them. */
  async authenticate(presented: unknown): Promise<Identity> {
    const credentials = toCredentials(presented)
    try {
      if (!credentials) throw new Error(NO_CREDENTIALS)
      const verdict = await this.verify(credentials)
      if (!verdict) throw new Error('The credentials were refused')
      const identity = (isRecord(verdict) ? verdict : { username: String(verdict) }) as Identity
      if (Number(identity.expiresAt) <= Date.now()) throw new Error('The token is expired')
      return identity
    } catch (thrown) {
      let message = messageOf(thrown)
      for (const [field, secret] of Object.entries(credentials ?? {}))
        if (field !== 'type' && typeof secret === 'string' && secret.length > 3)
          message = message.replaceAll(secret, '…')
      throw refusal('authenticationError', message)
    }
  }

  /** Decides on a kite that opens a session. One with no credentials gets in only if some method has opted out. */
  async admit(
    presented: unknown,
    claimed: KiteInfo,
    service: Service,
  ): Promise<{ kite: KiteInfo; identity: Identity | undefined }> {
    if (!presented && publicNames(service).some((name) => name !== 'kite.ping'))
      return { kite: claimed, identity: undefined }
    const identity = await this.authenticate(presented)
    const { username } = identity
    if (typeof username !== 'string') return { kite: claimed, identity }
    // A verified username replaces a missing one, and any other claim is refused.
    if ([username, ANONYMOUS, ''].includes(claimed.username)) return { kite: { ...claimed, username }, identity }
    throw refusal(
      'permissionDenied',
      `The kite calls itself "${claimed.username}", but its credentials name "${username}"`,
    )
  }

  /** The names that the other end of a channel may know of. */
  offered({ identity, service }: Channel): string[] {
    return identity ? service.names : publicNames(service)
  }

  /** Gives a channel the identity that was verified, and holds it to that identity's expiry. */
  hold(channel: Channel, identity: Identity, presented: unknown): void {
    channel.identity = identity
    channel.authentication = toCredentials(presented)
    channel.lease?.stop()
    if (channel.state !== 'ended') channel.lease = new Lease(this, channel, identity)
  }
}

/** Ends a channel when its credentials lapse, unless the other end renews them first. */
class Lease implements NoticeListener {
  #timer: Timer | undefined
  #checking = false

  constructor(
    readonly guard: Guard,
    readonly channel: Channel,
    readonly identity: Identity,
  ) {
    const { expiresAt } = identity
    if (!expiresAt) return
    const check = (): void => {
      if (Date.now() < expiresAt) this.#timer = after(expiresAt - Date.now(), check)
      else channel.close(refusal('authenticationError', 'The token is expired, and was not renewed'))
    }
    this.#timer = after(expiresAt - Date.now(), check)
    // As the time left, so that the two clocks need not agree.
    channel.notify({ expiresIn: expiresAt - Date.now() })
  }

  notice({ auth }: Record<string, unknown>): void {
    if (!auth || this.#checking) return
    this.#checking = true
    this.#renew(auth).catch((error) => this.channel.close(asRefusal('authenticationError', error)))
  }

  stop(): void {
    clearTimeout(this.#timer)
  }

  async #renew(presented: unknown): Promise<void> {
    const identity = await this.guard.authenticate(presented)
    if (!sameHolder(identity, this.identity)) throw new Error('The renewed credentials are those of another user')
    this.guard.hold(this.channel, identity, presented)
  }
}
