import type { CredentialSource } from '../connection/credentials.js'
import type { Credentials } from '../wire/description.js'
import { toCredentials } from '../wire/description.js'
import type { ListenerOptions } from './options.js'

function checked(credentials: unknown): Credentials {
  if (credentials !== true && toCredentials(credentials)?.type !== 'kiteKey') return credentials as Credentials
  throw new TypeError(
    'A listener never presents a kite.key, which whoever dials it could keep. Give credentials a token for those who demand it: issueToken(username, { audience })',
  )
}

/** Reads the option `credentials`. */
export function ownCredentials({ credentials }: ListenerOptions): CredentialSource {
  if (!credentials) return undefined
  return typeof credentials === 'function' ? async () => checked(await credentials()) : checked(credentials)
}
