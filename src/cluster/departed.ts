import { after, now, type Timer } from '../util/time.js'
import type { FarRouter } from './far-router.js'

/** Routers that have said goodbye or fallen silent, for as long as their kites are expected at another. */
export class DepartedRouters {
  readonly #departed = new Map<object, { router: FarRouter; timer: Timer }>()

  has(owner: object): boolean {
    return this.#departed.has(owner)
  }

  /** Keeps its kites in the registry, as away, until that time. */
  add(router: FarRouter, until: number): void {
    this.#departed.set(router, { router, timer: after(until - now(), () => this.#drop(router)) })
    router.left(until)
  }

  /** A router that was only frozen or cut off has told again which kites it has. The rest need not be waited for. */
  returned(id: string): void {
    for (const { router } of this.#departed.values()) if (router.id === id) this.#drop(router)
  }

  close(): void {
    for (const { router } of this.#departed.values()) this.#drop(router)
  }

  #drop(router: FarRouter): void {
    clearTimeout(this.#departed.get(router)?.timer)
    this.#departed.delete(router)
    router.drop()
  }
}
