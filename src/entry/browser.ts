import { Kontrol as CoreKontrol } from '../peer/discovery/kontrol.js'
import { Kite as CoreKite } from '../peer/kite.js'
import type { KiteOptions } from '../peer/options.js'
import type { Platform } from '../peer/platform.js'
import type { Untyped } from '../peer/remote.js'
import { browserPlatform } from './browser-platform.js'
import { clientOptions } from './client-options.js'

export * from './shared.js'

const platform: Platform = { ...browserPlatform, kite: (options) => new Kite(options) }

/** An endpoint that offers methods and calls those of its other end. `T` is the type of those, for `remote`. */
export class Kite<T = Untyped> extends CoreKite<T> {
  constructor(options: string | KiteOptions = {}) {
    super(options, platform)
  }
}

/** The client of kontrol, with a kite of its own that is not listed. */
export class Kontrol extends CoreKontrol {
  constructor(options: string | KiteOptions) {
    super(new Kite(clientOptions(options)).kontrolParts())
  }
}
