export { release } from '../calls/imports.js'
export type { Link, LinkFault, LinkReceiver } from '../link/link.js'
export type { DialOptions, Listening, ListenOptions, TlsOptions, Transport } from '../link/transport.js'
export type { Connection, ConnectionEvents } from '../peer/connection.js'
export type { Strategy } from '../peer/discovery/balance.js'
export type { ChangeEvents, Lookup, Watcher } from '../peer/discovery/kontrol.js'
export type { Stats } from '../peer/host.js'
export type { KiteEvents } from '../peer/kite.js'
export type { Logger, LogLevel } from '../peer/logger.js'
export type { MethodDescription, ParamDescription } from '../peer/methods/describe.js'
export type { Api, Context, Method, MethodSpec, Middleware, ParamSpec } from '../peer/methods/method.js'
export { method } from '../peer/methods/method.js'
export type { MethodStats } from '../peer/methods/service.js'
export type {
  CallOptions,
  CloseOptions,
  Demanded,
  KiteOptions,
  Presented,
  ReconnectOptions,
  SendOptions,
  Upgrade,
} from '../peer/options.js'
export type { BroadcastResult, Peer, PeerOptions } from '../peer/peer.js'
export type { Remote } from '../peer/remote.js'
export type { Credentials, Identity, KiteInfo } from '../wire/description.js'
export { KiteError, type KiteErrorOptions, type KiteErrorType } from '../wire/error.js'
export type { Limits } from '../wire/limits.js'
export type { Listing, Query } from '../wire/registry.js'
