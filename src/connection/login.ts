import type { ClientInfo } from '../link/client-info.js'
import { after, atMost, type Timer, withResolvers } from '../util/time.js'
import { type Credentials, type Identity, sameHolder, toCredentials } from '../wire/description.js'
import { isDenial, type KiteError, refusal, unauthenticated } from '../wire/error.js'
import { weigh } from '../wire/weight.js'
import type { Guard } from './guard.js'

/** What a login needs of its connection. */
interface LoginOwner {
  notify(notice: Record<string, unknown>): void
  close(error: KiteError): void
  identified(before: Identity | undefined): void
}

export const notRenewed = (): KiteError => refusal('authenticationError', 'The token is expired, and was not renewed')

export const noLongerAccepted = (): KiteError => unauthenticated('The credentials are no longer accepted')

/** Who the other end of one connection is. Under a lease, the connection ends when that lapses unrenewed. */
export class Login {
  readonly #owner: LoginOwner
  /** How its latest link came to this listener. */
  client: ClientInfo | undefined
  #identity: Identity | undefined
  #credentials: Credentials | undefined
  #weight = 0
  #state: 'unleased' | 'leased' | 'renewing' | 'ended' = 'unleased'
  #timer: Timer | undefined
  #lapsed: (() => void) | undefined
  /** Set while `askForRenewal` waits. */
  #asked: { promise: Promise<void>; resolve(): void } | undefined

  /** `guard` is set where callers need an identity, unless a method opts out. */
  constructor(
    readonly guard: Guard | undefined,
    owner: LoginOwner,
  ) {
    this.#owner = owner
  }

  get identity(): Identity | undefined {
    return this.#identity
  }

  /** What the other end presented to this one. */
  get credentials(): Credentials | undefined {
    return this.#credentials
  }

  /** About how much memory the credentials take. */
  get weight(): number {
    return this.#weight + (this.client?.size ?? 0)
  }

  /** Takes an identity whose expiry someone else watches. */
  record(identity: Identity | undefined, presented?: unknown): void {
    const before = this.#identity
    this.#identity = identity
    this.#credentials = toCredentials(presented)
    this.#weight = weigh(this.#credentials)
    if (identity !== before) this.#owner.identified(before)
  }

  /** Takes an identity that the guard verified, and holds the connection to its expiry. `lapsed` replaces its closing. */
  lease(identity: Identity, presented: unknown, lapsed = this.#lapsed): void {
    const { expiresAt } = identity
    this.#lapsed = lapsed
    this.record(identity, presented)
    clearTimeout(this.#timer)
    this.#awaitRenewal()
    if (this.#state === 'ended' || !expiresAt) return
    const check = (): void => {
      if (Date.now() < expiresAt) this.#timer = after(expiresAt - Date.now(), check)
      else if (lapsed) lapsed()
      else this.#owner.close(notRenewed())
    }
    this.#timer = after(expiresAt - Date.now(), check)
  }

  /** Checks fresh credentials, one set at a time. Wrong ones end the connection. */
  async renew(presented: unknown): Promise<void> {
    if (this.#state !== 'leased' || !this.guard) return
    this.#state = 'renewing'
    try {
      const identity = await this.guard.authenticate(presented, this.client)
      if (!sameHolder(identity, this.#identity))
        throw unauthenticated('The renewed credentials are those of another user')
      this.lease(identity, presented)
      this.#asked?.resolve()
    } catch (error) {
      if (isDenial(error)) this.#owner.close(error)
      else this.#awaitRenewal()
    }
  }

  /** Asks for fresh credentials now, and says whether good ones came within `ms`. */
  async askForRenewal(ms: number): Promise<boolean> {
    const before = this.#credentials
    this.#asked ??= withResolvers()
    this.#owner.notify({ expiresIn: 0 })
    await atMost(ms, this.#asked.promise)
    this.#asked = undefined
    return this.#credentials !== before
  }

  end(): void {
    this.#state = 'ended'
    this.#asked?.resolve()
    clearTimeout(this.#timer)
  }

  /** Says how long the credentials hold: as the time left, so that the two clocks need not agree. */
  #awaitRenewal(): void {
    const expiresAt = this.#identity?.expiresAt
    if (this.#state === 'ended') return
    this.#state = 'leased'
    if (expiresAt) this.#owner.notify({ expiresIn: expiresAt - Date.now() })
  }
}
