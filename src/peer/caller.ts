import { Request } from '../calls/request.js'
import { type KiteError, refusal } from '../wire/error.js'
import type { Host } from './host.js'
import type { CallOptions, SendOptions } from './options.js'

/** Wherever calls can be sent: a kite's other end, or a peer. */
export interface Outlet {
  send(request: Request): void
  /** Whether the other end is known not to offer the method. */
  lacks(method: string): boolean
}

export const toArgs = (params: unknown): unknown[] =>
  Array.isArray(params) ? params : params === undefined ? [] : [params]

const badName = (): KiteError => refusal('argumentError', 'The name of a method must be a string')

export function tell(
  host: Host,
  outlet: Outlet,
  method: string,
  params: unknown,
  options?: CallOptions,
): Promise<unknown> {
  if (!host.service.wrapsOutgoing) return call(host, outlet, method, params, options)
  const outgoing = { method, meta: { ...options?.meta } }
  const step = async (index: number): Promise<unknown> => {
    const middleware = host.service.middleware[index]
    if (!middleware) return call(host, outlet, method, params, { ...options, meta: outgoing.meta })
    return middleware.outgoing ? middleware.outgoing(outgoing, () => step(index + 1)) : step(index + 1)
  }
  return step(0)
}

/** `tell` without middleware, for kitemesh's own calls. */
export function call(
  host: Host,
  outlet: Pick<Outlet, 'send'>,
  method: string,
  params: unknown,
  options?: CallOptions,
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    if (typeof method !== 'string') throw badName()
    let timeout = host.timeout
    if (options?.timeout !== undefined) {
      if (!(options.timeout >= 0)) throw refusal('argumentError', 'timeout must be a number of milliseconds, 0 or more')
      timeout = options.timeout === Infinity ? 0 : Math.ceil(options.timeout)
    }
    const request = new Request(method, toArgs(params), timeout, resolve, reject)
    if (options?.meta) request.meta = { ...options.meta }
    if (!options?.signal || request.watch(options.signal)) outlet.send(request)
  })
}

export function send(host: Host, outlet: Outlet, method: string, params: unknown, options?: SendOptions): void {
  let strict = options?.strict
  let failure: KiteError | undefined
  const failed = (error: KiteError): void => {
    if (strict) failure = error
    else host.log('warning', `The one-way message "${String(method)}" was not sent`, error)
  }
  if (typeof method !== 'string') failed(badName())
  else if (strict && outlet.lacks(method)) failed(refusal('methodNotFound', `Method not found: ${method}`))
  else outlet.send(new Request(method, toArgs(params), 0, undefined, failed))
  strict = false
  if (failure) throw failure
}
