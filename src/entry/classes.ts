import { Kontrol as CoreKontrol } from '../peer/discovery/kontrol.js'
import { Kite as CoreKite } from '../peer/kite.js'
import type { KiteOptions } from '../peer/options.js'
import type { Platform } from '../peer/platform.js'
import type { Untyped } from '../peer/remote.js'

export interface KiteClass {
  new <T = Untyped>(options?: string | KiteOptions): CoreKite<T>
}

export interface KontrolClass {
  new (options: string | KiteOptions): CoreKontrol
}

/** @internal The public classes, bound to a platform, which is completed with the way to construct them. */
export function bindClasses<Given extends Omit<Platform, 'kite'>>(
  given: Given,
): { Kite: KiteClass; Kontrol: KontrolClass; platform: Given & Platform } {
  class Kite<T> extends CoreKite<T> {
    constructor(options: string | KiteOptions = {}) {
      super(options, platform)
    }
  }
  class Kontrol extends CoreKontrol {
    constructor(options: string | KiteOptions) {
      const settings = typeof options === 'string' ? { url: options } : options
      super(new Kite({ register: false, ...settings }).kontrolParts())
    }

    static override [Symbol.hasInstance](value: unknown): boolean {
      return value instanceof CoreKontrol
    }
  }
  const platform: Given & Platform = { ...given, kite: (options: object) => new Kite(options) }
  return { Kite, Kontrol, platform }
}
