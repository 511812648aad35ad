import type { Peer } from '../../kite/api.js'
import type { MethodDescription, ParamDescription } from '../../methods/describe.js'
import { isRecord, type KiteError } from '../../wire/error.js'
import { isFlow, jsonOrText, toJson } from '../../wire/json-view.js'
import { element } from './dom.js'

const MAX_LINES = 200
const MAX_LINE_LENGTH = 20_000

type Print = (kind: string, label: string, value: unknown) => void

/** The controls for one parameter, and the arguments that they hold. */
interface Field {
  nodes: Node[]
  read(print: Print): unknown[]
}

function control(label: string, schema: unknown, hint = ''): { node: Node; read(): unknown } {
  const { type, enum: given, description } = isRecord(schema) ? schema : ({} as Record<string, unknown>)
  const choices: unknown[] | undefined = type === 'boolean' ? [true, false] : Array.isArray(given) ? given : undefined
  const numeric = type === 'number' || type === 'integer'
  const input = choices
    ? element(
        'select',
        {},
        element('option'),
        ...choices.map((choice) => element('option', { value: toJson(choice) }, String(choice))),
      )
    : element('input', {
        type: numeric ? 'number' : 'text',
        step: 'any',
        placeholder: typeof type === 'string' ? type : 'JSON or text',
      })
  const note = hint || (typeof description === 'string' ? description : '')
  return {
    node: element('label', {}, element('span', {}, label, element('small', {}, note)), input),
    read: () =>
      input.value === '' ? undefined : type === 'string' && !choices ? input.value : jsonOrText(input.value),
  }
}

function fieldFor({ name, schema, description, keywords, callback, rest }: ParamDescription): Field {
  if (callback)
    return {
      nodes: [element('p', { className: 'note' }, `${name} is a callback. Its calls are shown below.`)],
      read: (print) => [(...args: unknown[]) => print('callback', name, args)],
    }
  if (keywords?.length) {
    const properties = isRecord(schema?.properties) ? schema.properties : {}
    const controls = keywords.map((key) => ({ key, ...control(`${name}.${key}`, properties[key]) }))
    const given = (): [string, unknown][] =>
      controls.map(({ key, read }): [string, unknown] => [key, read()]).filter(([, value]) => value !== undefined)
    return { nodes: controls.map(({ node }) => node), read: () => [Object.fromEntries(given())] }
  }
  const { node, read } = control(name, schema, rest ? 'any number of arguments, as a JSON array' : description)
  return { nodes: [node], read: () => (rest ? [read() ?? []].flat() : [read()]) }
}

function printer(output: HTMLElement): Print {
  return (kind, label, value) => {
    const text = kind === 'error' ? String(value) : toJson(value, kind === 'result' ? 2 : undefined)
    const atEnd = output.scrollTop + output.clientHeight >= output.scrollHeight - 4
    output.append(
      element(
        'li',
        { className: kind },
        element('b', {}, label),
        element('pre', {}, text.slice(0, MAX_LINE_LENGTH) + (text.length > MAX_LINE_LENGTH ? '…' : '')),
      ),
    )
    if (output.children.length > MAX_LINES) output.firstElementChild?.remove()
    if (atEnd) output.scrollTop = output.scrollHeight
  }
}

async function call(peer: Peer, method: string, args: unknown[], print: Print, signal: AbortSignal): Promise<void> {
  const started = performance.now()
  while (args.length && args.at(-1) === undefined) args.pop()
  try {
    const result: unknown = await peer.tell(method, args, { signal, timeout: 0 })
    if (!isFlow(result)) return print('result', `${Math.round(performance.now() - started)} ms`, result)
    let count = 0
    for await (const item of result) print('item', `#${++count}`, item)
    print('result', 'ended', `${count} items`)
  } catch (thrown) {
    const { type, message, code } = thrown as KiteError
    print('error', type, code === undefined ? message : `${message} (${toJson(code)})`)
  }
}

/** A method as a form. `gone` aborts when the form is no longer shown, which ends its call. */
export function methodForm(
  peer: Peer,
  { name, description, params }: MethodDescription,
  gone: AbortSignal,
): HTMLElement {
  const fields = params.map(fieldFor)
  const output = element('ol', { className: 'output', ariaLive: 'polite', tabIndex: -1 })
  const stop = element('button', { type: 'button', className: 'quiet', hidden: true }, 'Stop')
  const buttons = element('div', { className: 'buttons' }, element('button', { type: 'submit' }, 'Call'), stop)
  const form = element('form', { ariaLabel: name }, ...fields.flatMap(({ nodes }) => nodes), buttons, output)
  let running: AbortController | undefined
  stop.addEventListener('click', () => running?.abort())
  gone.addEventListener('abort', () => running?.abort())
  form.addEventListener('submit', async (event) => {
    event.preventDefault()
    running?.abort()
    const mine = new AbortController()
    const print: Print = (...line) => running === mine && printer(output)(...line)
    running = mine
    output.replaceChildren()
    stop.hidden = false
    await call(
      peer,
      name,
      fields.flatMap(({ read }) => read(print)),
      print,
      mine.signal,
    )
    if (running === mine) stop.hidden = true
  })
  const signature = element(
    'code',
    {},
    element('b', {}, name),
    `(${params.map((param) => (param.rest ? '…' : '') + param.name).join(', ')})`,
  )
  return element('details', {}, element('summary', {}, signature, element('span', {}, description)), form)
}
