import { isRecord } from '../wire/error.js'
import { METHOD, type Spec } from './spec.js'

type Handler = (...args: unknown[]) => unknown

/** A method as it was offered. */
export interface Offer {
  name: string
  /** `plain` takes the arguments, `context` takes the context first, and `api` takes `done` and the context last. A `field` is not offered. */
  style: 'plain' | 'context' | 'api' | 'field'
  /** Bound to the object that held it. */
  run: Handler
  /** Unbound, so that its text can be read. */
  source: Handler
  spec: Spec
}

const NO_SPEC: Spec = {}

const isCallable = (key: string): boolean => !key.split('.').some((part) => part[0] === '_' || part in Object.prototype)

const ours = new WeakSet<object>()

/** Keeps a class's methods, and those that it inherits, from being offered by a subclass that exposes itself. */
export const neverOffer = (Class: { prototype: object }): unknown => ours.add(Class.prototype)

/** The platform's own classes, kitemesh's, and emitters, give no methods: nobody means to offer `clear` or `emit` by holding one. */
const isOwnClass = (prototype: object | null): prototype is object =>
  prototype !== null &&
  !ours.has(prototype) &&
  Object.getPrototypeOf(prototype) !== null &&
  !/^Event(Emitter|Target)$/.test(prototype.constructor.name) &&
  !/\{\s*\[native code\]\s*\}$/.test(String(prototype.constructor))

/** Each with whether it is a field of an instance. */
function members(source: object): [string, unknown, boolean?][] {
  let prototype: object | null = Object.getPrototypeOf(source)
  if (prototype === null || Object.getPrototypeOf(prototype) === null) return Object.entries(source)
  const found = new Map<string, unknown>()
  for (; isOwnClass(prototype); prototype = Object.getPrototypeOf(prototype))
    for (const [key, { value }] of Object.entries(Object.getOwnPropertyDescriptors(prototype)))
      if (!found.has(key)) found.set(key, value)
  const fields = Object.entries(Object.getOwnPropertyDescriptors(source)).filter(
    ([key, { value }]) => !found.has(key) && (typeof value === 'function' || (isRecord(value) && METHOD in value)),
  )
  return [...found, ...fields.map(([key, { value }]): [string, unknown, boolean] => [key, value, true])]
}

/** Lists the methods in an object or class instance, once, so that a call never looks up a property by its name. */
export function collect(source: object, style: 'plain' | 'api', prefix = '', parents: object[] = []): Offer[] {
  if (!isRecord(source)) throw new TypeError('Methods are given as an object or a class instance')
  return members(source).flatMap(([key, value, isField]): Offer[] => {
    const offer = (as: Offer['style'], handler: unknown, spec = NO_SPEC): Offer[] => [
      { name: prefix + key, style: as, run: (handler as Handler).bind(source), source: handler as Handler, spec },
    ]
    if (!isCallable(key)) return []
    if (typeof value === 'function') return offer(isField ? 'field' : style, value)
    if (!isRecord(value) || value === source || parents.includes(value)) return []
    if (METHOD in value) return offer('context', value.handler, value.spec as Spec)
    if (style === 'api' && typeof value.func === 'function')
      return offer(style, value.func, typeof value.auth === 'boolean' ? { auth: value.auth } : NO_SPEC)
    return collect(value, style, `${prefix}${key}.`, [...parents, source])
  })
}
