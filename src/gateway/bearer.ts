import type { IncomingMessage } from 'node:http'
import type { ClientInfo } from '../link/client-info.js'

import type { ListenerParts } from '../listener/extension.js'
import type { Credentials, Identity } from '../wire/description.js'
import { claimsOf } from '../wire/jwt.js'

/** A key as someone pasted it: a kite.key if it is a JWT that holds kontrol's key, and otherwise a token. */
export function credentialsFor(pasted: string): Credentials {
  const key = pasted.trim()
  return { type: claimsOf(key)?.kontrolKey ? 'kiteKey' : 'token', key }
}

/** A bearer token or, for want of one, the request's cookies if its page is trusted with them. */
export function credentialsOf(
  { headers }: IncomingMessage,
  origins: ListenerParts['origins'],
): Credentials | undefined {
  const key = /^Bearer\s+(\S+)\s*$/i.exec(headers.authorization ?? '')?.[1]
  if (key) return credentialsFor(key)
  return headers.cookie && origins.trustsCookies(headers.origin, headers.host)
    ? ({ type: 'cookie' } as Credentials)
    : undefined
}

/** A request with its socket, and the most of a body that Node takes in before anybody reads it. */
const [REQUEST_BYTES, UNREAD_BYTES] = [16 * 1024, 128 * 1024]

function loginOf(request: IncomingMessage, origins: ListenerParts['origins']): ClientInfo {
  const client = origins.clientOf(request, 'http')
  const body = request.headers['transfer-encoding'] ? Infinity : Number(request.headers['content-length'] ?? 0)
  client.loginBytes = () => REQUEST_BYTES + 2 * client.size + Math.min(body, UNREAD_BYTES)
  return client
}

/** Undefined with authentication off. */
export const authenticate = (
  { guard, origins }: Pick<ListenerParts, 'guard' | 'origins'>,
  request: IncomingMessage,
): Promise<Identity> | undefined => guard?.authenticate(credentialsOf(request, origins), loginOf(request, origins))
