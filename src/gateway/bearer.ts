import type { IncomingMessage } from 'node:http'
import type { Credentials } from '../wire/description.js'
import { claimsOf } from '../wire/jwt.js'

/** A key as someone pasted it: a kite.key if it is a JWT that holds kontrol's key, and otherwise a token. */
export function credentialsFor(pasted: string): Credentials {
  const key = pasted.trim()
  return { type: claimsOf(key)?.kontrolKey ? 'kiteKey' : 'token', key }
}

export function bearerOf({ headers }: IncomingMessage): Credentials | undefined {
  const key = /^Bearer\s+(\S+)\s*$/i.exec(headers.authorization ?? '')?.[1]
  return key ? credentialsFor(key) : undefined
}
