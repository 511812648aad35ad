const SCHEME = /^([a-z][a-z\d+.-]*):\/\//i

export const schemeOf = (url: string): string => SCHEME.exec(url)?.[1]?.toLowerCase() ?? ''

/** An address without its password and query, either of which may hold a secret. */
export const printable = (url: string): string => url.replace(/\/\/[^/]*@/, '//').replace(/[?#].*/s, '')

export const isRelative = (typed: string): boolean => /^\s*\.{0,2}\//.test(typed)

/** Turns an address as people type it into a URL. `base` is the page's address, for a relative path. */
export function normaliseUrl(typed: string, base?: string): string {
  const text = typeof typed === 'string' ? typed.trim() : ''
  if (/^unix:/i.test(text)) return `unix://${text.replace(/^unix:(\/\/)?/i, '')}`
  const scheme = schemeOf(text)
  if (scheme && !/^(wss?|https?|tcp|tls)$/.test(scheme)) return scheme + text.slice(scheme.length)
  try {
    const url = isRelative(text) ? new URL(text, base) : new URL(scheme ? text : `ws://${text}`)
    url.hash = ''
    const href = url.href.replace(/^http/, 'ws')
    return url.pathname === '/' && !url.search ? href.slice(0, -1) : href
  } catch {
    throw new TypeError(`"${printable(String(typed))}" is not an address. Write it like ws://localhost:3210`)
  }
}

export const isLoopback = (host: string): boolean =>
  /^(localhost|.+\.localhost|(::ffff:)?127(\.\d{1,3}){3}|::1|\[::1\])$/i.test(host)

/** Whether two addresses lead to one listener, though one is in Go kite's form or has another name for this machine. */
export function sameAddress(a: string, b: string): boolean {
  const [first, second] = [a, b].map((address) =>
    normaliseUrl(address)
      .replace(/(\/kite)?\/?([?].*)?$/s, '')
      .replace(/\/\/(localhost|\[::1?\]|0\.0\.0\.0)(?=[:/]|$)/, '//127.0.0.1'),
  )
  return first === second
}

/** The address of one of our listeners as a Go kite, which speaks only SockJS, must be given it. */
export const toSockJsUrl = (url: string): string => url.replace(/^ws(s?:.*?)(\/kite)?$/, 'http$1/kite')
