import type { IncomingMessage, ServerResponse } from 'node:http'
import { toAddress } from '../kontrol/methods.js'
import type { KontrolServerParts } from '../kontrol/parts.js'
import type { ReadBody } from '../link/site.js'
import { after, type Timer } from '../link/time.js'
import type { Extension } from '../server/extension.js'
import { sameHolder, toInfo } from '../wire/description.js'
import { isRecord, KiteError, messageOf, refusal } from '../wire/error.js'

/** Go kites beat every 10 s, whatever they are told, and are forgotten after three missed beats. */
const BEAT_SECONDS = 10
const LEASE = 3 * BEAT_SECONDS * 1000
const MAX_BODY = 64 * 1024
const MAX_LEASES = 100_000

const reply = (response: ServerResponse, status: number, text: string): void =>
  void response
    .writeHead(status, { 'Content-Type': 'text/plain; charset=utf-8', 'X-Content-Type-Options': 'nosniff' })
    .end(text)

type Parts = Pick<KontrolServerParts, 'registry' | 'access' | 'registrar' | 'guard' | 'connections'>

/** Registers Go kites that hold no connection: `POST /register`, kept alive by `GET /heartbeat`. */
export function registerOverHttp(
  { registry, access, registrar, guard, connections }: Parts,
  readBody: ReadBody,
): Extension {
  const leases = new Map<string, { timer?: Timer; expiresAt: number }>()

  const drop = (id: string): void => {
    const lease = leases.get(id)
    clearTimeout(lease?.timer)
    leases.delete(id)
    if (lease) registry.remove(id, lease)
  }

  const extend = (id: string): boolean => {
    const lease = leases.get(id)
    if (!lease || registry.entries.get(id)?.owner !== lease) return false
    clearTimeout(lease.timer)
    lease.timer = after(Math.min(LEASE, lease.expiresAt - Date.now()), () => drop(id))
    return true
  }

  async function register(request: IncomingMessage): Promise<object> {
    const body: unknown = JSON.parse(String((await readBody(request, MAX_BODY)) ?? 'too large'))
    const { url: given, kite, auth } = isRecord(body) ? body : ({} as Record<string, unknown>)
    const url = toAddress(given)
    const identity = await guard?.authenticate(auth)
    const info = toInfo({ ...(isRecord(kite) && kite), ...(identity && { username: identity.username }) })
    if (!(await access.allows('register', { info, identity }, info)))
      throw refusal('permissionDenied', 'This kite may not register here')
    const owner = registrar.holderOf(info.id) ?? registry.entries.get(info.id)
    if (owner && (!sameHolder(owner.identity, identity) || registrar.holderOf(info.id)))
      throw refusal('permissionDenied', `The id "${info.id}" belongs to another kite`)
    if (leases.size >= MAX_LEASES || connections.state !== 'running') throw new Error('No more kites can register here')
    const lease = leases.get(info.id) ?? { expiresAt: 0 }
    leases.set(info.id, Object.assign(lease, { expiresAt: identity?.expiresAt ?? Infinity }))
    registry.put({ info, identity, methods: [], url, listed: true, owner: lease })
    extend(info.id)
    return { url, heartbeatInterval: BEAT_SECONDS }
  }

  const route: Extension['route'] = (path, shared) => {
    // At the root of someone else's server these names are too common to take.
    if (shared || (path !== '/register' && path !== '/heartbeat')) return undefined
    return async (request, response) => {
      const id = new URLSearchParams(request.url?.split('?')[1]).get('id')
      if (path === '/heartbeat')
        return reply(response, id ? 200 : 400, id ? (extend(id) ? 'pong' : 'registeragain') : 'query id is empty\n')
      try {
        reply(response, 200, `${JSON.stringify(await register(request))}\n`)
      } catch (error) {
        const denied = error instanceof KiteError && /^(authenticationError|permissionDenied)$/.test(error.type)
        // The message of a JSON error quotes the body, which holds a key.
        const err =
          error instanceof SyntaxError
            ? `wrong register input: it is not JSON of up to ${MAX_BODY} bytes`
            : messageOf(error)
        reply(response, denied ? 401 : 400, `${JSON.stringify({ err })}\n`)
      }
    }
  }
  return { route, close: () => [...leases.keys()].forEach(drop) }
}
