import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Kite } from '../kite/api.js'
import type { Page, ReadBody } from '../link/site.js'
import { after, type Timer } from '../link/time.js'
import type { GatewayOptions } from '../router/options.js'
import type { Extension, ListenerParts } from '../server/extension.js'
import { isRecord, KiteError, messageOf, refusal } from '../wire/error.js'
import { isFlow } from '../wire/json-view.js'
import { tooLarge } from '../wire/limits.js'
import { decodeText } from '../wire/text-file.js'
import { bearerOf } from './bearer.js'
import { Callers } from './callers.js'
import { describeMesh } from './describe.js'
import { toOpenApi } from './openapi.js'
import { fits, ID, type ResourceRoute, resourceRoutes } from './resources.js'
import { sendError, sendEvents, sendJson } from './respond.js'

/** What a request comes to, once its caller is known. */
type Action = (kite: Kite, request: IncomingMessage, signal: AbortSignal) => Promise<unknown>

function segmentsOf(path: string): string[] {
  return path
    .replace(/^\/|\/$/g, '')
    .split('/')
    .map((segment) => {
      try {
        return decodeURIComponent(segment)
      } catch {
        return segment
      }
    })
}

/** A key that comes more than once gives a list. */
function queryOf({ url = '' }: IncomingMessage): Record<string, unknown> {
  const query = new URLSearchParams(/\?(.*)/s.exec(url)?.[1])
  return Object.fromEntries(
    [...query].map(([key, value]) => [key, query.getAll(key).length > 1 ? query.getAll(key) : value]),
  )
}

/** Lets programs with no kite library call the mesh over HTTP. It is an ordinary client of the router. */
export class Gateway implements Extension {
  readonly #callers: Callers
  readonly #resources: ResourceRoute[]

  constructor(
    readonly router: Pick<ListenerParts, 'settings' | 'connections' | 'guard' | 'kiteInside'>,
    options: GatewayOptions,
    readonly readBody: ReadBody,
  ) {
    this.#callers = new Callers(router)
    this.#resources = resourceRoutes(options.resources)
  }

  route(path: string): Page | undefined {
    const segments = segmentsOf(path)
    const actions = segments[0] === 'api' ? this.#apiActions(segments.slice(1)) : this.#resourceActions(segments)
    return actions.size ? (request, response) => this.#serve(request, response, actions) : undefined
  }

  close(): Promise<void> {
    return this.#callers.close()
  }

  #apiActions([name, ...rest]: string[]): Map<string, Action> {
    const { guard, settings } = this.router
    if (name === undefined) return new Map([['GET', async (kite) => ({ services: await describeMesh(kite) })]])
    if (name === 'openapi.json' && !rest.length)
      return new Map([
        ['GET', async (kite) => toOpenApi(await describeMesh(kite), this.#resources, !!guard, settings.info.version)],
      ])
    const call: Action = async (kite, request, signal) => {
      if (!name || rest.length !== 1) throw refusal('methodNotFound', 'A call is POST /api/<name>/<method>')
      return this.#tell(kite, name, rest[0] as string, await this.#bodyOf(request), request, signal)
    }
    return new Map([['POST', call]])
  }

  #resourceActions(segments: string[]): Map<string, Action> {
    const toAction =
      (route: ResourceRoute): Action =>
      async (kite, request, signal) => {
        const body = (await this.#bodyOf(request)) ?? {}
        if (!isRecord(body)) throw refusal('argumentError', 'The body of a request to a resource must be a JSON object')
        const id = route.segments.includes(ID) ? { id: segments[1] } : {}
        return this.#tell(kite, route.kite, route.method, { ...queryOf(request), ...body, ...id }, request, signal)
      }
    return new Map(
      this.#resources
        .filter((route) => fits(route, segments))
        .reverse()
        .map((route) => [route.verb, toAction(route)]),
    )
  }

  #tell(
    kite: Kite,
    name: string,
    method: string,
    params: unknown,
    { headers }: IncomingMessage,
    signal: AbortSignal,
  ): Promise<unknown> {
    const given = headers['kite-timeout']
    return kite
      .peer({ name })
      .tell(method, params, { signal, timeout: given === undefined ? undefined : Number(given) })
  }

  /** Any Content-Type is read as JSON: `curl -d` calls it a form. */
  async #bodyOf(request: IncomingMessage): Promise<unknown> {
    const { messageBytes } = this.router.settings.limits
    const encoding = request.headers['content-encoding'] ?? 'identity'
    const charset = /charset="?([\w-]+)/i.exec(request.headers['content-type'] ?? '')?.[1]
    if (encoding !== 'identity')
      throw refusal('argumentError', `The body is encoded with ${encoding}. Send it as it is`)
    const bytes = await this.readBody(request, messageBytes)
    if (!bytes) throw tooLarge(messageBytes)
    try {
      const text =
        charset && !/^utf/i.test(charset) ? new TextDecoder(charset).decode(bytes) : decodeText(bytes, 'The body')
      return text.trim() ? JSON.parse(text) : undefined
    } catch (error) {
      throw refusal('argumentError', (error instanceof SyntaxError ? 'The body is not JSON: ' : '') + messageOf(error))
    }
  }

  async #serve(request: IncomingMessage, response: ServerResponse, actions: Map<string, Action>): Promise<void> {
    const { origin, 'sec-fetch-site': site } = request.headers
    const allowed = [...actions.keys()].join(', ')
    const action = actions.get(request.method ?? '')
    response
      .setHeader('Cache-Control', 'no-store')
      .setHeader('X-Content-Type-Options', 'nosniff')
      .setHeader('Vary', 'Origin')
    // A foreign Origin has been refused by now.
    if (origin) response.setHeader('Access-Control-Allow-Origin', origin)
    if (request.method === 'OPTIONS')
      response
        .writeHead(204, {
          'Access-Control-Allow-Methods': allowed,
          'Access-Control-Allow-Headers': 'Authorization, Content-Type, Kite-Timeout',
        })
        .end()
    else if (!action)
      sendError(response.setHeader('Allow', allowed), refusal('methodNotFound', `This path takes ${allowed}`), 405)
    // An image or a link on a foreign page makes a GET with no Origin.
    else if (!origin && site === 'cross-site')
      sendError(response, refusal('permissionDenied', 'This request comes from a foreign page'))
    else await this.#run(request, response, action)
  }

  async #run(request: IncomingMessage, response: ServerResponse, action: Action): Promise<void> {
    const { guard, connections } = this.router
    const stop = new AbortController()
    let expiry: Timer | undefined
    response.on(
      'close',
      () => response.writableFinished || stop.abort(new KiteError('The client hung up', { type: 'cancelled' })),
    )
    try {
      if (connections.state !== 'running') throw refusal('disconnect', 'The router is shutting down')
      const identity = await guard?.authenticate(bearerOf(request))
      if (identity?.expiresAt)
        expiry = after(identity.expiresAt - Date.now(), () =>
          stop.abort(new KiteError('The token is expired', { type: 'authenticationError' })),
        )
      const result = await action(this.#callers.for(identity), request, stop.signal)
      if (isFlow(result)) await sendEvents(response, result, stop.signal)
      else sendJson(response, 200, result)
    } catch (thrown) {
      sendError(response, stop.signal.aborted ? stop.signal.reason : thrown)
    } finally {
      clearTimeout(expiry)
      // Ends any stream inside the result, which JSON could not carry.
      stop.abort()
    }
  }
}
