import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { Credentials, Identity, KiteInfo } from '../../wire/description.js'
import type { Connection } from '../connection.js'
import type { Untyped } from '../remote.js'

/** What a handler or middleware knows about a call. */
export interface Context {
  /** The name that was called. */
  readonly method: string
  /** The arguments. Middleware may replace them. */
  args: unknown[]
  /** The caller's description. */
  readonly kite: KiteInfo
  /** Who the caller was verified to be, if anyone checked. */
  readonly identity: Identity | undefined
  /** What the caller presented to this kite. Always undefined through a router. */
  readonly authentication: Credentials | undefined
  /** The connection that the call came over, to call back on. */
  readonly connection: Connection
  /** Aborts when the caller cancels, times out, leaves, or stops reading the result's stream. */
  readonly signal: AbortSignal
  /** When the caller gives up, on this machine's `Date.now()` clock. Undefined for no timeout. */
  readonly deadline: number | undefined
  /** The caller's `meta` option. */
  readonly meta: Readonly<Record<string, string>>
}

/** An outgoing call, as middleware sees it. */
export interface OutgoingCall {
  /** The name that is called. */
  readonly method: string
  /** Sent along with the call. Middleware may add to it. */
  readonly meta: Record<string, string>
}

/** Wraps incoming calls: what it returns or throws is the answer. Its `outgoing` wraps this kite's own calls. */
export interface Middleware {
  (ctx: Context, next: () => Promise<unknown>): unknown
  /** Must call `next` before it awaits anything, or calls may change order. */
  outgoing?(call: OutgoingCall, next: () => Promise<unknown>): Promise<unknown>
}

/** Limits on how fast handlers start. Calls beyond them wait, up to `limits.queuedCalls`. */
export interface LoadOptions {
  /** How many run at once. */
  concurrency?: number
  /** How many start per second, or per `interval` milliseconds. */
  rate?: number | { limit: number; interval: number }
}

/** One declared parameter. */
export interface ParamSpec {
  /** Named in an `argumentError`. */
  name: string
  /** Shown by `kite.methods`. */
  description?: string
  /** Any Standard Schema. The handler gets its output. */
  schema?: StandardSchemaV1
  /** Shown by `kite.methods`, for a schema that cannot give its own JSON Schema. */
  jsonSchema?: object
  /** Marks a parameter that takes a function. */
  callback?: boolean
}

/** What `method()` can declare. */
export interface MethodSpec extends LoadOptions {
  /** Shown by `kite.methods`. */
  description?: string
  /** In the order of the arguments. */
  params?: readonly ParamSpec[]
  /** A description of the result, or its schema. It is shown, not enforced. */
  returns?: string | StandardSchemaV1
  /** `false` opts out of the listener's demand, `true` needs a verified identity, and a function adds its own check. */
  auth?: boolean | ((ctx: Context) => boolean | Promise<boolean>)
}

export const METHOD = Symbol.for('kitemesh.method')

/** A handler that takes the context, with its declaration. Made by `method()`. */
export interface Method<Args extends unknown[] = Untyped[], Result = unknown> {
  /** What was declared. */
  readonly spec: MethodSpec
  /** What runs. */
  readonly handler: (ctx: Context, ...args: Args) => Result
}

/** Makes an entry for `methods` whose handler gets the context first. */
export function method<Args extends unknown[] = Untyped[], Result = unknown>(
  handler: (ctx: Context, ...args: Args) => Result,
): Method<Args, Result>
export function method<Args extends unknown[] = Untyped[], Result = unknown>(
  spec: MethodSpec,
  handler: (ctx: Context, ...args: Args) => Result,
): Method<Args, Result>
export function method(first: MethodSpec | Method['handler'], second?: Method['handler']): Method {
  const [spec, handler] = typeof first === 'function' ? [{}, first] : [first, second]
  if (typeof handler !== 'function') throw new TypeError('method() needs a handler: method(spec?, (ctx, ...args) => …)')
  for (const { name, schema } of spec.params ?? [])
    if (schema && !schema['~standard']) throw new TypeError(`The schema of "${name}" is not a Standard Schema`)
  const made = { [METHOD]: true, spec, handler }
  return made
}

/** Handlers in the style of kite.js and dnode: `(...args, done, ctx)`, answering with `done(error, result)`. */
export interface Api {
  [name: string]: ((...args: Untyped[]) => unknown) | { func(...args: Untyped[]): unknown; auth?: boolean } | Api
}
