import type { Kite, KiteOptions, Kontrol } from '../kite/api.js'
import { partsOf, toKiteOptions } from '../kite/kite.js'
import type { KontrolParts } from '../kite/kontrol.js'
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
