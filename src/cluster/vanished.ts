import { now } from '../link/time.js'

/** How long a router is remembered, and how many routers, and how many kites of each. */
const [REMEMBERED, MAX_ROUTERS, MAX_KITES] = [600_000, 1024, 256]

/**
 * Routers whose lease has run out. One may only be cut off from NATS, and go on taking messages that nobody here gets.
 * If it then dies, the only sign is that its kites turn up elsewhere.
 */
export class Vanished {
  readonly #routers = new Map<string, { since: number; kites: Set<string> }>()
  readonly #isListed: (kite: string) => boolean
  readonly #pause: number
  #quietUntil = 0

  /** Signs come at most once in `pause` ms, as a crowd turns up one by one. */
  constructor(isListed: (kite: string) => boolean, pause: number) {
    this.#isListed = isListed
    this.#pause = pause
  }

  add(router: string, kites: string[]): void {
    const missing = kites.filter((kite) => !this.#isListed(kite)).slice(0, MAX_KITES)
    this.#routers.set(router, { since: now(), kites: new Set(missing) })
    for (const oldest of this.#routers.keys()) if (this.#routers.size > MAX_ROUTERS) this.#routers.delete(oldest)
  }

  returned(router: string): void {
    this.#routers.delete(router)
  }

  /** Whether any of their kites has turned up since this last said so. */
  takeSign(): boolean {
    if (now() < this.#quietUntil) return false
    let found = false
    for (const [router, { since, kites }] of this.#routers) {
      for (const kite of kites) if (this.#isListed(kite)) found = kites.delete(kite)
      if (!kites.size || now() - since > REMEMBERED) this.#routers.delete(router)
    }
    if (found) this.#quietUntil = now() + this.#pause
    return found
  }
}
