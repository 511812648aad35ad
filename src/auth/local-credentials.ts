// What `auth: true` presents. A kite.key never expires, and whoever is shown one can use it, so it goes only to its kontrol.

import type { Kite, KiteOptions } from '../kite/api.js'
import { printable, sameAddress } from '../link/address.js'
import type { Log } from '../report/logger.js'
import { pause } from '../util/time.js'
import type { Credentials } from '../wire/description.js'
import { attempt, isDenial, refusal, unauthenticated } from '../wire/error.js'
import { expiryOf } from '../wire/jwt.js'
import { readKiteKey } from './kite-key.js'

type KiteKey = ReturnType<typeof readKiteKey>

/** A server registers just after it starts to listen, so one that is not listed is looked for again after these pauses. */
const LOOKUP_PAUSES = [100, 300, 600]

const ADVICE =
  "If that address is kontrol too, set KITE_KONTROL_URL to it. Otherwise list it at kontrol (as dialable, if it is another user's), or give auth a token"

const kontrolUrlsOf = ({ claims }: KiteKey): string[] =>
  [process.env.KITE_KONTROL_URL?.trim(), claims.kontrolURL].filter((url): url is string => !!url)

/** Whether one of these is the address of the key's kontrol. The others are then taken for routers of its cluster. */
export const namesKontrol = (urls: readonly string[], key: KiteKey): boolean =>
  urls.some((url) => kontrolUrlsOf(key).some((home) => attempt(() => sameAddress(url, home))))

/** The token of the kite that kontrol lists at this address. What that kite says of itself would prove nothing. */
async function fetchToken(url: string, client: Kite): Promise<string | undefined> {
  for (const wait of [0, ...LOOKUP_PAUSES]) {
    await pause(wait)
    const token = (await client.kontrol.fetchKites()).find((each) => each.url && sameAddress(each.url, url))?.token
    if (token) return token
  }
  return undefined
}

/** Gives the credentials for `url`, which is one of a kite's `urls`. Throws at once if there is no kite.key. */
export function localCredentials(
  url: string,
  urls: readonly string[],
  makeKite: (options: KiteOptions) => Kite,
  log: Log,
): () => Promise<Credentials> {
  let key = readKiteKey()
  let token: string | undefined
  let warned = false
  return async () => {
    // The file may have been replaced.
    key = attempt(readKiteKey) ?? key
    if (namesKontrol(urls, key)) return key.credentials

    const homes = kontrolUrlsOf(key)
    const rule = `The kite.key goes only to its kontrol (${homes.map(printable).join(', ') || 'it names none'})`
    const client = homes.length ? makeKite({ url: homes, auth: key.credentials, autoReconnect: false }) : undefined
    let failure: unknown
    try {
      const fresh = client && (await fetchToken(url, client))
      if (fresh) token = fresh
      else if (!token)
        throw unauthenticated(`${rule}, which lists no kite at ${printable(url)} that may be dialled. ${ADVICE}`)
    } catch (error) {
      if (isDenial(error)) throw error
      failure = error
    } finally {
      await client?.close()
    }
    if (token && Number(expiryOf(token)) > Date.now()) return { type: 'token', key: token }

    const reason = `${rule}, which gave no token for ${printable(url)}. ${ADVICE}`
    if (!warned) log('error', reason, failure)
    warned = true
    throw refusal('disconnect', reason, failure)
  }
}
