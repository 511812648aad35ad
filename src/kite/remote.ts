import type { CallOptions } from '../calls/call.js'
import { noop } from '../link/time.js'
import { attempt } from '../wire/error.js'
import type { Encoding } from '../wire/packed.js'
import { freeze } from '../wire/packed.js'
import type { Untyped } from '../wire/untyped.js'

/** Where the calls of a `remote` go. */
interface Route {
  readonly callee: {
    tell(method: string, args: unknown[], options?: CallOptions): Promise<unknown>
    canCall(method: string): boolean
  }
  readonly encoding: Encoding
  readonly options?: CallOptions
}

/** JSON and string conversion probe these names. */
const PROBED = ['toJSON', 'toString', 'valueOf']

/** A proxy remembers this many names. Beyond that it makes them afresh. */
const MAX_CACHED = 1024

export function createRemote(route: Route, path = ''): Untyped {
  const children = new Map<string, unknown>()
  const { callee, options } = route
  const [, holder, verb] = /^(.+)\.(apply|call|bind)$/s.exec(path) ?? []
  const call = holder
    ? (...args: unknown[]) => callAsFunction(route, holder, verb as string, args)
    : (...args: unknown[]) => callee.tell(path, args, options)
  const target = path ? call : { [Symbol.toStringTag]: 'Remote' }
  return new Proxy(target, {
    get(_, key) {
      if (typeof key !== 'string') return key === Symbol.toStringTag ? Reflect.get(target, key) : undefined
      let child = children.get(key)
      if (child) return child
      // The last two are how Vue and React tell their own objects.
      if (key === 'then' || key.startsWith('__v_') || key === '$$typeof') return undefined
      if (PROBED.includes(key)) return () => '[Remote]'
      // No kite can offer these, so `constructor` and `hasOwnProperty` keep their usual meaning.
      if (key in Object.prototype) return Reflect.get(target, key)
      child = createRemote(route, path ? `${path}.${key}` : key)
      if (children.size < MAX_CACHED) children.set(key, child)
      return child
    },
  })
}

/** `a.apply`, `a.call` and `a.bind` are those of any function, unless the other end has a method of that very name. */
function callAsFunction({ callee, encoding, options }: Route, holder: string, verb: string, args: unknown[]): unknown {
  const name = `${holder}.${verb}`
  if (callee.canCall(name)) return callee.tell(name, args, options)
  const given = verb === 'apply' ? Array.from((args[1] ?? []) as ArrayLike<unknown>) : args.slice(1)
  const bound = (...more: unknown[]): Promise<unknown> => callee.tell(holder, [...given, ...more], options)
  const asFunction = (): unknown => (verb === 'bind' ? bound : bound())
  if (callee.canCall(holder) || !attempt(() => freeze(args, encoding))) return asFunction()

  // Its methods are not known yet, so the connection decides. Until then what `bind` gives has to serve as either.
  const [target, instead] = verb === 'bind' ? ['kite.ping', []] : [holder, given]
  const other = { holder, target, args: freeze(instead, encoding) }
  const result = callee.tell(name, args, { ...options, instead: other })
  if (verb !== 'bind') return result
  result.catch(noop)
  return Object.assign(
    bound,
    ...(['then', 'catch', 'finally'] as const).map((key) => ({ [key]: result[key].bind(result) })),
  )
}
