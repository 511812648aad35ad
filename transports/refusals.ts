// The error messages for a `transport` option that can never work.

const KINDS = 'A transport is a socket, stream, port, worker, data channel or Link'

/** Must run before any check of the transport's members, as `in` throws on a primitive. */
export function checkIsObject(transport: unknown): void {
  if (typeof transport === 'string') throw new TypeError(`${KINDS}, and not text. Give an address as the url option`)
  if (typeof transport === 'function') throw new TypeError(`${KINDS}, and not a class or function. Give what it makes`)
  if (Object(transport) !== transport) throw new TypeError(`${KINDS}, and not ${String(transport)}`)
}

/** Things that are easily taken for a transport, by a member that gives each away. */
const ADVICE: Record<string, string> = {
  // biome-ignore lint/suspicious/noThenProperty: it is text, in a table that is never awaited
  then: 'Await the promise, and give its result',
  searchParams: 'Give an address as the url option',
  port1: 'Give one port of the MessageChannel to each kite',
  createDataChannel: 'Give a data channel of the RTCPeerConnection',
  listen: "Give an HTTP server to a listener's attach(), or each of a server's sockets to its accept()",
  handleUpgrade: "Give each of the WebSocketServer's sockets to a listener's accept()",
  dial: 'Give a scheme of your own in the transports option',
  readable: 'A stream must be a Duplex of Node, which Duplex.from({ readable, writable }) makes of two halves',
}

export function notATransport(given: object): TypeError {
  const advice = Object.entries(ADVICE).find(([member]) => member in given)?.[1]
  return new TypeError(advice ? `${KINDS}. ${advice}` : KINDS)
}
