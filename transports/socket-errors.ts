import { LinkRefused } from '../src/link/link.js'

const PLAIN_WORDS: Record<string, string> = {
  ECONNREFUSED: 'the connection was refused',
  ECONNRESET: 'the connection was reset',
  ENOTFOUND: 'the host name was not found',
  ENOENT: 'there is no such socket',
  EPROTO: 'the other end does not speak TLS',
  ERR_SSL_WRONG_VERSION_NUMBER: 'the other end does not speak TLS',
}

/** Puts one of Node's socket errors into words. With several addresses for a name, Node's own message is empty. */
export function explain(error: NodeJS.ErrnoException): Error {
  const code = String(error.code ?? '')
  if (/CERT|UNABLE_TO_VERIFY/.test(code))
    return new LinkRefused(`its certificate was not accepted: ${error.message}`, { cause: error })
  return Object.hasOwn(PLAIN_WORDS, code) ? new Error(`${PLAIN_WORDS[code]} (${code})`, { cause: error }) : error
}
