import type { Kite, KiteOptions, Kontrol } from '../kite/api.js'
import { partsOf, toKiteOptions } from '../kite/kite.js'
import type { KontrolParts } from '../kite/kontrol.js'
import { RemoteKite } from '../kite/remote-kite.js'
import type { Untyped } from '../wire/untyped.js'

// An entry point's classes extend these views of the core's, so that their types are the public interfaces and no more.

/** The base of a `Kite` class. */
export type KiteBase = new <T>(...args: Untyped[]) => Kite<T>

/** The base of a `Kontrol` class. */
export type KontrolBase = new (...args: Untyped[]) => Kontrol

/** The options for the kite behind a `Kontrol`. */
export const clientOptions = (given: string | KiteOptions): KiteOptions => ({
  register: false,
  ...toKiteOptions(given),
})

/** What the core's Kontrol is made from. */
export const kontrolOver = (kite: Kite): [Kite, KontrolParts] => [kite, partsOf(kite)]

/** Makes `connection.kite instanceof Kite` true of an entry point's class, though not of the application's subclasses. */
export function includeRemoteKites(Class: object): void {
  Object.defineProperty(Class, Symbol.hasInstance, {
    value(this: object, value: unknown): boolean {
      return (this === Class && value instanceof RemoteKite) || Function.prototype[Symbol.hasInstance].call(this, value)
    },
  })
}
