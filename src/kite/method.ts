import { type Declaration, METHOD } from '../methods/spec.js'
import type { Untyped } from '../wire/untyped.js'
import type { Context } from './api.js'

/** What `method()` can declare. */
export interface MethodSpec extends Declaration {
  /** `false` opts out of the listener's demand, `true` needs a verified identity, and a function adds its own check. */
  auth?: boolean | ((ctx: Context) => boolean | Promise<boolean>)
}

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
