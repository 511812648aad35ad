import type { Untyped } from '../wire/untyped.js'

/** What is no object. */
type Primitive = string | number | bigint | boolean | null | undefined
/** What arrives with the type that it was sent with. */
type Unchanged = Primitive | Date | Error | ArrayBuffer | ArrayBufferView | Map<unknown, unknown> | Set<unknown>

/** A result as the caller gets it: functions return promises, and streams are async iterators. */
export type Received<T, Depth extends unknown[] = []> = 0 extends 1 & T
  ? Untyped
  : T extends Unchanged
    ? T
    : T extends (...args: infer Args) => infer Result
      ? (...args: Args) => Promise<Awaited<Result>>
      : T extends AsyncIterable<infer Item>
        ? AsyncIterableIterator<Item>
        : Depth['length'] extends 3
          ? T
          : T extends object
            ? { [Key in keyof T]: Received<T[Key], [...Depth, unknown]> }
            : T

/** The shape of a `Method`. */
type Declared<Args extends unknown[], Result> = { spec: object; handler: (ctx: never, ...args: Args) => Result }

/** Names that `remote` never calls. */
type Hidden = `_${string}` | 'then' | 'toJSON' | 'toString' | 'valueOf' | symbol

/** The methods of `T`, as they are called from another kite. */
export type Remote<T = Untyped> = 0 extends 1 & T
  ? Untyped
  : {
      readonly [Key in keyof T as Key extends Hidden ? never : T[Key] extends Primitive ? never : Key]: T[Key] extends
        | Declared<infer Args, infer Result>
        | ((...args: infer Args) => infer Result)
        ? (...args: Args) => Promise<Received<Awaited<Result>>>
        : Remote<T[Key]>
    }

/** JSON and string conversion probe these names. */
const PROBED = ['toJSON', 'toString', 'valueOf']

/** A proxy remembers this many names. Beyond that it makes them afresh. */
const MAX_CACHED = 1024

export function createRemote(call: (method: string, args: unknown[]) => Promise<unknown>, path = ''): Untyped {
  const children = new Map<string, unknown>()
  const target = path ? (...args: unknown[]) => call(path, args) : {}
  return new Proxy(target, {
    get(_, key) {
      if (typeof key !== 'string' || key === 'then') return undefined
      let child = children.get(key)
      if (child) return child
      if (PROBED.includes(key)) return () => '[Remote]'
      // No kite can offer these, so `constructor` and `hasOwnProperty` keep their usual meaning.
      if (key in Object.prototype) return Reflect.get(target, key)
      child = createRemote(call, path ? `${path}.${key}` : key)
      if (children.size < MAX_CACHED) children.set(key, child)
      return child
    },
  })
}
