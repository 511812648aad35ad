import type { Peer } from '../../kite/api.js'
import type { MethodDescription } from '../../methods/describe.js'
import { KiteError } from '../../wire/error.js'
import { isFlow, toJson } from '../../wire/json-view.js'
import { element, submitButton } from './dom.js'
import { argumentFields, type Field, rawArguments } from './fields.js'
import { count } from './format.js'
import { Output } from './output.js'

/** The kite that a form calls. */
export interface Callee {
  readonly peer: Peer
  /** A form has stopped listening to the functions that it passed. */
  callbacksStopped(): void
}

/** `listening`: the call has been answered, and the functions that it passed may still be called. */
type State = 'idle' | 'calling' | 'listening'

/** A method as a form, which makes one call at a time. */
export class MethodForm {
  readonly view: HTMLElement
  readonly #callee: Callee
  readonly #name: string
  readonly #output: Output
  readonly #call = submitButton('Call')
  readonly #stop = element('button', { type: 'button', hidden: true, onclick: () => this.stop() }, 'Stop')
  #state: State = 'idle'
  #run: { stopped: AbortController; callbacks: number } | undefined

  constructor(callee: Callee, { name, description, params }: MethodDescription) {
    this.#callee = callee
    this.#name = name
    this.#output = new Output(name)
    const [fields, raw] = [argumentFields(params), rawArguments(params)]
    const inputs = element('div', {}, ...fields.nodes)
    const asJson = element('input', { type: 'checkbox' })
    const chosen = (): Field<unknown[]> => (asJson.checked ? raw : fields)
    asJson.onchange = () => inputs.replaceChildren(...chosen().nodes)
    const toggle = element('label', {}, asJson, ' Raw JSON')
    const buttons = element('div', { className: 'buttons' }, this.#call, this.#stop, this.#output.save, toggle)
    const form = element('form', { ariaLabel: name }, inputs, buttons, this.#output.view)
    form.onkeydown = ({ key, repeat }) => !(key === 'Enter' && repeat)
    form.onsubmit = (event) => {
      event.preventDefault()
      if (this.#state !== 'calling') void this.#submit(chosen())
    }
    const names = params.map((param) => (param.rest ? '…' : '') + param.name)
    const signature = element('code', {}, element('b', {}, name), `(${names.join(', ')})`)
    const summary = element('summary', {}, signature, element('span', {}, description))
    this.view = element('details', { className: 'method' }, summary, form)
  }

  get idle(): boolean {
    return this.#state === 'idle'
  }

  /** Cancels its call, and refuses further calls of the functions that it passed. */
  stop(): void {
    const run = this.#run
    if (!run || this.idle) return
    run.stopped.abort()
    this.#output.print('status', 'stopped', '')
    this.#enter('idle')
    if (run.callbacks) this.#callee.callbacksStopped()
  }

  #enter(state: State): void {
    this.#state = state
    this.#call.ariaDisabled = String(state === 'calling')
    if (state === 'idle' && document.activeElement === this.#stop) this.#call.focus()
    this.#stop.hidden = state === 'idle'
  }

  async #submit(fields: Field<unknown[]>): Promise<void> {
    this.stop()
    const run = { stopped: new AbortController(), callbacks: 0 }
    const { signal } = run.stopped
    const print: Output['print'] = (...line) => {
      if (!signal.aborted) this.#output.print(...line)
    }
    const callback = (name: string): unknown => {
      run.callbacks++
      return (...args: unknown[]): void => {
        if (signal.aborted) throw new KiteError('The caller has stopped listening', { type: 'cancelled' })
        print('callback', name, args)
      }
    }
    this.#run?.stopped.abort()
    this.#run = run
    this.#output.clear()
    let args: unknown[]
    try {
      args = fields.read(callback)
    } catch (error) {
      return print('error', 'not sent', (error as Error).message)
    }
    this.#enter('calling')
    const mayHaveRun = await this.#tell(args, print, signal)
    if (!signal.aborted) this.#enter(run.callbacks && mayHaveRun ? 'listening' : 'idle')
  }

  /** Says whether the handler may have run. */
  async #tell(args: unknown[], print: Output['print'], signal: AbortSignal): Promise<boolean> {
    const started = performance.now()
    try {
      const result: unknown = await this.#callee.peer.tell(this.#name, args, { signal, timeout: 0 })
      if (isFlow(result)) {
        let items = 0
        for await (const item of result) print('item', `#${++items}`, item)
        print('status', 'ended', count(items, 'item'))
      } else print('result', `${Math.round(performance.now() - started)} ms`, result)
      return true
    } catch (thrown) {
      const { type = 'error', message, code, mayHaveRun } = thrown as KiteError
      print('error', type, code === undefined ? message : `${message} (${toJson(code)})`)
      return mayHaveRun !== false
    }
  }
}
