// For Cloudflare's workerd: the browser's entry, and a KiteServer that is handed its sockets.
import { sha256 } from '@noble/hashes/sha2.js'
import { memoryPair } from '../../transports/memory.js'
import type { KiteOptions } from '../kite/api.js'
import { CoreKite } from '../kite/kite.js'
import { CoreKontrol } from '../kite/kontrol.js'
import type { User } from '../kite/options.js'
import type { ServerPlatform } from '../listener/options.js'
import { KiteServer as CoreKiteServer, type KiteServerOptions } from '../server/kite-server.js'
import type { Identity } from '../wire/description.js'
import { attempt } from '../wire/error.js'
import type { Untyped } from '../wire/untyped.js'
import { browserPlatform } from './browser-platform.js'
import { clientOptions, includeRemoteKites, type KiteBase, type KontrolBase, kontrolOver } from './classes.js'

export type { KiteServerOptions } from '../server/kite-server.js'
export * from './shared.js'

/** The memory of one isolate. */
const HEAP = 128 * 1024 * 1024

const platform: ServerPlatform = {
  ...browserPlatform,
  hostname: 'workerd',
  watchPage: undefined,
  pair: memoryPair,
  kite: (options) => new Kite(options),
  wrap(transport) {
    // It throws for a socket that was dialled.
    attempt(() => (transport as { accept?(): void }).accept?.())
    return browserPlatform.wrap(transport)
  },
  attach() {
    throw new TypeError('A worker has no HTTP server. Give accept() one end of a WebSocketPair')
  },
  heapLimit: () => HEAP,
  sha256,
}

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

/** A kite that takes the sockets given to `accept`. */
export class KiteServer<Client = Untyped, Id extends User = Identity> extends CoreKiteServer<Client, Id> {
  constructor(options: KiteServerOptions<NoInfer<Client>, NoInfer<Id>> = {}) {
    super({ maxBufferedBytes: Math.floor(HEAP / 3), ...(options as KiteServerOptions) }, platform)
  }
}
