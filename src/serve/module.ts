import { pathToFileURL } from 'node:url'
import { collect, type Offer } from '../methods/collect.js'
import { METHOD } from '../methods/spec.js'
import { isRecord, messageOf } from '../wire/error.js'
import { isPlain } from '../wire/extensions.js'

type Plugin = (kite: unknown, params: unknown) => unknown

export interface Module {
  offers: Offer[]
  plugin: Plugin | undefined
}

type Handler = Offer['run']

const isMethod = (value: unknown): value is { handler: Handler } => isRecord(value) && METHOD in value

/** Why an export is not offered. */
function objectionTo(value: object): string | undefined {
  if (isMethod(value)) return undefined
  if (typeof value !== 'function') return 'it is no function'
  if (/^class\b/.test(Function.prototype.toString.call(value))) return 'it is a class'
  // Such as `knex()`, `postgres()` and `express()` give.
  const isClient = Object.entries(value).some(
    ([key, member]) => typeof member === 'function' && member !== value && key !== 'plugin',
  )
  return isClient ? 'it has methods of its own, as the client of a database does' : undefined
}

/** Offers the functions that a module exports: by name, as its default, or as the members of a plain default object. */
export async function loadModule(
  name: string,
  path: string,
  skip: (what: string, why: string) => void,
): Promise<Module> {
  const loaded: Record<string, unknown> = await import(pathToFileURL(path).href).catch((cause) => {
    throw new Error(`Cannot load ${path}: ${messageOf(cause)}`, { cause })
  })
  const { default: main, 'module.exports': _commonjs, ...named } = loaded
  const holder = isRecord(main) && isPlain(main) && !isMethod(main) ? main : undefined
  const { plugin, ...members } = { ...named, ...holder }
  const exported = Object.entries(members).map(([key, value]): [string, unknown] => [`${name}.${key}`, value])
  if (!holder) exported.push([name, main])
  const offers = exported.flatMap(([key, value]): Offer[] => {
    if (Object(value) !== value || key.includes('._')) return []
    const objection = objectionTo(value as object)
    if (objection) {
      skip(`the export ${key}`, `${objection}. Export plain functions, and start other names with _`)
      return []
    }
    // The functions of an exported object keep it as their `this`.
    const run = (isMethod(value) ? value.handler : (value as Handler)).bind(holder)
    return collect({ [key]: value }, 'plain').map((offer) => ({ ...offer, run }))
  })
  return { offers, plugin: typeof plugin === 'function' ? (plugin as Plugin) : undefined }
}
