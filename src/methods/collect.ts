import { isRecord } from '../wire/error.js'
import { isPlain } from '../wire/extensions.js'
import { METHOD, type Spec } from './spec.js'

type Handler = (...args: unknown[]) => unknown

/** A method as it was offered. */
export interface Offer {
  name: string
  /** `plain` takes the arguments, `context` takes the context first, and `api` takes `done` and the context last. */
  style: 'plain' | 'context' | 'api'
  /** Bound to the object that held it. */
  run: Handler
  /** Unbound, so that its text can be read. */
  source: Handler
  spec: Spec
  /** Whether it is a field of a class instance, whose other methods are not offered. */
  ofInstance?: boolean
}

const NO_SPEC: Spec = {}

const isCallable = (key: string): boolean => !key.split('.').some((part) => part[0] === '_' || part in Object.prototype)

/** Where a function that `offer` has bound keeps the original. */
const UNBOUND = Symbol.for('kitemesh.unbound')

const isMethod = (value: unknown): value is { handler: Handler; spec: Spec } => isRecord(value) && METHOD in value

const bind = (handler: Handler, holder: object): Handler => Object.assign(handler.bind(holder), { [UNBOUND]: handler })

/** The methods of a class instance that other kites may call. Nothing else of it can be reached. */
export function offer<Instance extends object, const Key extends keyof Instance & string>(
  instance: Instance,
  keys: readonly Key[],
): Pick<Instance, Key> {
  if (!Array.isArray(keys))
    throw new TypeError("offer() takes an instance and the names to offer: offer(store, ['list'])")
  const pick = (key: Key): unknown => {
    const value: unknown = instance[key]
    if (!isCallable(key)) throw new TypeError(`"${key}" cannot be offered: it starts with "_", or every object has it`)
    if (typeof value === 'function') return bind(value as Handler, instance)
    if (isMethod(value)) return { ...value, handler: bind(value.handler, instance) }
    if (isRecord(value)) return value
    throw new TypeError(`offer() was given "${key}", which is no method of this ${classOf(instance)}`)
  }
  return Object.fromEntries(keys.map((key) => [key, pick(key)])) as Pick<Instance, Key>
}

const classOf = (instance: object): string => instance.constructor?.name || 'object'

/** A `Map`, a `Date` and the like are data that a plain object may keep beside its methods. */
const isPlatformValue = (value: object): boolean =>
  !isPlain(value) && Reflect.get(globalThis, classOf(value)) === value.constructor && value.constructor !== Object

/** A class cannot say which of its methods are private, so an instance gives only the fields that `method()` has marked. */
function members(source: object, prefix: string): [string, unknown][] {
  if (isPlain(source)) return Object.entries(source)
  const fields = Object.entries(Object.getOwnPropertyDescriptors(source)).filter(([, { value }]) => isMethod(value))
  if (fields.length) return fields.map(([key, { value }]) => [key, value])
  const where = prefix ? ` at "${prefix.slice(0, -1)}"` : ''
  const aside = prefix ? ', or start its key with "_" to offer none' : ''
  throw new TypeError(
    `The methods of the ${classOf(source)}${where} are not offered by themselves. Name them with offer(instance, ['list', 'get'])${aside}`,
  )
}

/** Lists the methods in an object or class instance, once, so that a call never looks up a property by its name. */
export function collect(source: object, style: 'plain' | 'api', prefix = '', parents: object[] = []): Offer[] {
  if (!isRecord(source)) throw new TypeError('Methods are given as an object')
  return members(source, prefix).flatMap(([key, value]): Offer[] => {
    const found = (as: Offer['style'], handler: Handler, spec = NO_SPEC): Offer[] => [
      {
        name: prefix + key,
        style: as,
        run: handler.bind(source),
        source: Reflect.get(handler, UNBOUND) ?? handler,
        spec,
        ofInstance: !isPlain(source),
      },
    ]
    if (!isCallable(key)) return []
    if (typeof value === 'function') return found(style, value as Handler)
    if (isMethod(value)) return found('context', value.handler, value.spec)
    if (!isRecord(value) || value === source || parents.includes(value) || isPlatformValue(value)) return []
    if (style === 'api' && typeof value.func === 'function')
      return found(style, value.func as Handler, typeof value.auth === 'boolean' ? { auth: value.auth } : NO_SPEC)
    return collect(value, style, `${prefix}${key}.`, [...parents, source])
  })
}
