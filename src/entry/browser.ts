import type { KiteOptions } from '../kite/api.js'
import { CoreKite } from '../kite/kite.js'
import { CoreKontrol } from '../kite/kontrol.js'
import type { Platform } from '../kite/platform.js'
import type { Untyped } from '../wire/untyped.js'
import { browserPlatform } from './browser-platform.js'
import { clientOptions, includeRemoteKites, type KiteBase, type KontrolBase, kontrolOver } from './classes.js'

export * from './shared.js'

const platform: Platform = { ...browserPlatform, kite: (options) => new Kite(options) }

/** An endpoint that offers methods and calls those of its other end. `T` is the type of those, for `remote`. */
export class Kite<T = Untyped> extends (CoreKite as KiteBase)<T> {
  static {
    includeRemoteKites(Kite)
  }

  constructor(options: string | KiteOptions = {}) {
    super(options, platform)
  }
}

/** The client of kontrol, with a kite of its own that is not listed. */
export class Kontrol extends (CoreKontrol as KontrolBase) {
  constructor(options: string | KiteOptions) {
    super(...kontrolOver(new Kite(clientOptions(options))))
  }
}
