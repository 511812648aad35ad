import { KontrolServer as CoreKontrolServer, type KontrolServerOptions } from '../kontrol/server.js'
import type { Kontrol as CoreKontrol } from '../peer/discovery/kontrol.js'
import type { Kite as CoreKite } from '../peer/kite.js'
import type { Untyped } from '../peer/remote.js'
import { Router as CoreRouter, type RouterOptions } from '../router/router.js'
import { KiteServer as CoreKiteServer, type KiteServerOptions } from '../server/kite-server.js'
import { bindClasses, type KiteClass, type KontrolClass } from './classes.js'
import { nodePlatform } from './node-platform.js'

export type { KeyPair } from '../auth/issuer.js'
export { generateKeys } from '../auth/key-files.js'
export { type KiteKeyClaims, readKiteKey } from '../auth/kite-key.js'
export type { AccessRequest, Authorize } from '../kontrol/access.js'
export type { KontrolServerOptions, KontrolStats } from '../kontrol/server.js'
export type { RouterOptions, RouterStats } from '../router/router.js'
export type { KiteServerOptions } from '../server/kite-server.js'
export type { ListenerEvents, ListenerOptions } from '../server/listener.js'
export * from './shared.js'

const { platform, ...classes } = bindClasses(nodePlatform)

/** An endpoint that offers methods and calls those of its other end. */
export const Kite: KiteClass = classes.Kite
export type Kite<T = Untyped> = CoreKite<T>

/** The client of kontrol. */
export const Kontrol: KontrolClass = classes.Kontrol
export type Kontrol = CoreKontrol

/** A kite that listens. Each kite that dials it is a `connection`, and either side calls the other. */
export class KiteServer extends CoreKiteServer {
  constructor(options: KiteServerOptions = {}) {
    super(options, platform)
  }
}

/** Kontrol alone: it knows which kites exist and where to dial them, and relays nothing. */
export class KontrolServer extends CoreKontrolServer {
  constructor(options: KontrolServerOptions = {}) {
    super(options, platform)
  }
}

/** Relays calls between the kites that dial it, and has kontrol built in. */
export class Router extends CoreRouter {
  constructor(options: RouterOptions = {}) {
    super(options, platform)
  }
}
