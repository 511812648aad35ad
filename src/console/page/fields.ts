import type { ParamDescription } from '../../methods/describe.js'
import { isRecord, messageOf } from '../../wire/error.js'
import { toJson } from '../../wire/json-view.js'
import { element, note } from './dom.js'
import { type MakeCallback, readAs, readJson, TYPES, typesOf } from './values.js'

/** Controls, and what they hold. `read` throws an error that names the field at fault. */
export interface Field<Value> {
  nodes: Node[]
  read(callback: MakeCallback): Value
}

let lastId = 0

function named<Value>(label: string, read: () => Value): Value {
  try {
    return read()
  } catch (error) {
    throw new Error(`${label}: ${messageOf(error)}`)
  }
}

/** One value, beside a choice of its type. Left blank and with no type chosen, it is left out. */
function control(label: string, schema: unknown, hint = ''): Field<unknown> {
  const { type, enum: given, description } = isRecord(schema) ? schema : ({} as Record<string, unknown>)
  const choices: unknown[] | undefined = type === 'boolean' ? [true, false] : Array.isArray(given) ? given : undefined
  const types = choices ? [undefined] : typesOf(schema)
  const id = `field-${++lastId}`
  const input = choices
    ? element(
        'select',
        { id },
        element('option'),
        ...choices.map((choice) => element('option', { value: toJson(choice) }, String(choice))),
      )
    : element('input', { id, autocomplete: 'off', placeholder: types.filter(Boolean).join(' or ') || 'JSON or text' })
  const chosen = element(
    'select',
    { ariaLabel: `Type of ${label}` },
    element('option', { value: '' }, 'auto'),
    ...(choices ? ['null'] : Object.keys(TYPES)).map((name) => element('option', {}, name)),
  )
  const caption = element('small', {}, hint || (typeof description === 'string' ? description : ''))
  const read = (callback: MakeCallback): unknown => {
    const readChosen = TYPES[chosen.value]
    if (readChosen) return readChosen(input.value, callback, label)
    return input.value === '' ? undefined : readAs(types, input.value, callback)
  }
  return {
    nodes: [element('div', { className: 'field' }, element('label', { htmlFor: id }, label, caption), input, chosen)],
    read: (callback) => named(label, () => read(callback)),
  }
}

function fieldFor({
  name,
  schema,
  description,
  keywords,
  callback,
  rest,
  required,
}: ParamDescription): Field<unknown[]> {
  if (callback)
    return { nodes: [note(`${name} is a callback. Its calls are shown below.`)], read: (make) => [make(name)] }
  if (keywords?.length) {
    const properties = isRecord(schema?.properties) ? schema.properties : {}
    const controls = keywords.map((key) => ({ key, ...control(`${name}.${key}`, properties[key]) }))
    const read = (make: MakeCallback): unknown[] => {
      const given = controls.map(({ key, read }) => [key, read(make)]).filter(([, value]) => value !== undefined)
      // With no schema the handler destructures it, and may fail on `undefined`.
      return [given.length || required || !schema ? Object.fromEntries(given) : undefined]
    }
    return { nodes: controls.flatMap(({ nodes }) => nodes), read }
  }
  const { nodes, read } = control(name, schema, rest ? 'any number of arguments, as a JSON array' : description)
  return {
    nodes,
    read(make) {
      const value = read(make)
      return rest && Array.isArray(value) ? value : [value]
    },
  }
}

/** A method's arguments, as a field for each parameter. */
export function argumentFields(params: ParamDescription[]): Field<unknown[]> {
  const fields = params.map(fieldFor)
  return {
    nodes: fields.flatMap(({ nodes }) => nodes),
    read(make) {
      const args = fields.flatMap(({ read }) => read(make))
      return args.slice(0, args.findLastIndex((arg) => arg !== undefined) + 1)
    },
  }
}

/** A method's arguments, as one JSON array. */
export function rawArguments(params: ParamDescription[]): Field<unknown[]> {
  const value = toJson(
    params.filter(({ rest }) => !rest).map(({ name, callback }) => (callback ? { $callback: name } : null)),
  )
  const input = element('textarea', { ariaLabel: 'Arguments', rows: 3, spellcheck: false, value })
  const help = note(
    'An array of arguments. For what JSON lacks, write {"$date": "2030-01-31"}, or $bigint, $bytes (base64), $map, $set, $undefined or $callback.',
  )
  const read = (make: MakeCallback): unknown[] => {
    const args = readJson(input.value, make)
    if (!Array.isArray(args)) throw new Error('They must be an array, such as [1, "two"]')
    return args
  }
  return { nodes: [input, help], read: (make) => named('Arguments', () => read(make)) }
}
