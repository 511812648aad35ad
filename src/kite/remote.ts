import type { CallOptions } from '../calls/call.js'
import type { BeforeSend } from '../calls/request.js'
import { noop } from '../util/time.js'
import { attempt } from '../wire/error.js'
import type { Encoding } from '../wire/packed.js'
import { freeze } from '../wire/packed.js'
import type { Untyped } from '../wire/untyped.js'

/** The kite or peer behind a `remote`. */
interface Tellable {
  tell(method: string, args: unknown[], options?: CallOptions): Promise<unknown>
  canCall(method: string): boolean
}

/** JSON and string conversion probe these names. */
const PROBED = ['toJSON', 'toString', 'valueOf']

/** A proxy remembers this many names. Beyond that it makes them afresh. */
const MAX_CACHED = 1024

/** Gives a proxy whose properties are the other end's methods. */
export function createRemote(callee: Tellable, encoding: Encoding, options?: CallOptions, path = ''): Untyped {
  const children = new Map<string, unknown>()
  const [, holder, verb] = /^(.+)\.(apply|call|bind)$/s.exec(path) ?? []
  const call = holder
    ? (...args: unknown[]) => callAsFunction(callee, encoding, options, holder, verb as string, args)
    : (...args: unknown[]) => callee.tell(path, args, options)
  const target = path ? call : { [Symbol.toStringTag]: 'Remote' }
  return new Proxy(target, {
    get(_, key) {
      if (typeof key !== 'string') return key === Symbol.toStringTag ? Reflect.get(target, key) : undefined
      let child = children.get(key)
      if (child) return child
      // `then` is probed by `await`. Vue and React probe the other two to recognise their own objects.
      if (key === 'then' || key.startsWith('__v_') || key === '$$typeof') return undefined
      if (PROBED.includes(key)) return () => '[Remote]'
      // No kite can offer these, so `constructor` and `hasOwnProperty` keep their usual meaning.
      if (key in Object.prototype) return Reflect.get(target, key)
      child = createRemote(callee, encoding, options, path ? `${path}.${key}` : key)
      if (children.size < MAX_CACHED) children.set(key, child)
      return child
    },
  })
}

/** `a.apply`, `a.call` and `a.bind` are those of any function, unless the other end has a method of that very name. */
function callAsFunction(
  callee: Tellable,
  encoding: Encoding,
  options: CallOptions | undefined,
  holder: string,
  verb: string,
  args: unknown[],
): unknown {
  const name = `${holder}.${verb}`
  if (callee.canCall(name)) return callee.tell(name, args, options)
  const given = verb === 'apply' ? Array.from((args[1] ?? []) as ArrayLike<unknown>) : args.slice(1)
  const bound = (...more: unknown[]): Promise<unknown> => callee.tell(holder, [...given, ...more], options)
  const asFunction = (): unknown => (verb === 'bind' ? bound : bound())
  if (callee.canCall(holder) || !attempt(() => freeze(args, encoding))) return asFunction()

  // The other end's methods are not known yet, so `beforeSend` picks the meaning once they are. Until then the result of
  // `bind` must work both as a bound function and as the promise of a call.
  const [target, instead] = verb === 'bind' ? ['kite.ping', []] : [holder, given]
  const frozen = freeze(instead, encoding)
  const beforeSend: BeforeSend = (request, connection) => {
    if (!connection.canCall(name) && connection.canCall(holder)) Object.assign(request, { target, args: frozen })
  }
  const result = callee.tell(name, args, { ...options, beforeSend })
  if (verb !== 'bind') return result
  result.catch(noop)
  return Object.assign(
    bound,
    ...(['then', 'catch', 'finally'] as const).map((key) => ({ [key]: result[key].bind(result) })),
  )
}
