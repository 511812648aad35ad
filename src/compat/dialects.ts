import type { Handshake } from '../connection/handshake.js'
import type { Dialects } from '../connection/handshaker.js'
import type { HeldLink } from '../session/held-link.js'
import { KiteError, refusal } from '../wire/error.js'
import { DnodeConnection } from './dnode-connection.js'
import { OldKiteConnection } from './old-kite-connection.js'

async function speak(link: HeldLink, handshake: Handshake, greeting?: Uint8Array | string): Promise<void> {
  const { guard, dialler, wrapped, present, onLogin } = handshake.options
  if (guard && dialler && !wrapped)
    throw refusal(
      'authenticationError',
      'The other end speaks an older dialect, and cannot present the demanded credentials',
    )
  const connection =
    greeting === undefined ? new DnodeConnection(link, handshake) : new OldKiteConnection(link, handshake)
  try {
    if (connection instanceof DnodeConnection) connection.offer()
    else if (present) await connection.prepare()
    const first = greeting ?? (await link.next())
    const message = connection.parse(first)
    if (message) connection.introduce(message)
    handshake.check()
    if (!connection.hidden) onLogin?.(connection)
    handshake.complete()
    connection.open(first)
  } catch (error) {
    connection.close(error instanceof KiteError && error.limit ? error : undefined)
    throw error
  }
}

export const dialects: Dialects = { claims: (link) => link.name === 'dnode', speak }
