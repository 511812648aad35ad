const MIB = 1024 * 1024

/** What the router under load allows, under the names that its refusals give. */
export interface Allowed {
  messageBytes: number
  decodedBytes: number
  depth: number
  calls: number
  callbacks: number
  streams: number
  circuits: number
  replayBytes: number
  handshakeTimeout: number
  maxBufferedBytes: number
  maxHandshakes: number
  perUser: { connections: number; circuits: number; watchers: number; lookups: number }
}

/** How large the loads are. They size themselves by the limits, so a router with small ones gets small loads. */
export interface Scale {
  allowed: Allowed
  /** The part to use of each count that no limit sets. */
  share: number
  /** Milliseconds for which a load repeats itself, or keeps its sockets. With 0 it does one round. */
  duration: number
  /** Whether other loads run beside it, and take of the same room. */
  inCompany?: boolean
}

/** Makes something once for each of the limits on one message. */
export function perScale<Made>(
  make: (allowed: Pick<Allowed, 'messageBytes' | 'depth'>) => Made,
): (scale: Scale) => Made {
  const made = new Map<string, Made>()
  return ({ allowed }) => {
    const key = `${allowed.messageBytes} ${allowed.depth}`
    if (!made.has(key)) made.set(key, make(allowed))
    return made.get(key) as Made
  }
}

/** The defaults as docs/limits.md gives them. They are not read from the router, so that a drift shows. */
export function documented(heapLimit: number): Allowed {
  const messageBytes = 16 * MIB
  const maxBufferedBytes = Math.floor(Math.max(heapLimit / 3, 5 * messageBytes))
  const quarter = Math.ceil(maxBufferedBytes / 4)
  return {
    messageBytes,
    decodedBytes: Math.min(256 * MIB, quarter),
    depth: 256,
    calls: 100_000,
    callbacks: 1_000_000,
    streams: 1024,
    circuits: 16_384,
    replayBytes: 64 * MIB,
    handshakeTimeout: 10_000,
    maxBufferedBytes,
    maxHandshakes: Math.min(Math.ceil(quarter / 16_384), 10_000),
    perUser: { connections: 100_000, circuits: 262_144, watchers: 262_144, lookups: 65_536 },
  }
}

/** The caps that no option changes. */
export const FIXED = {
  linkMessage: 512 * 1024,
  registerBody: 64 * 1024,
  pipelinedRequests: 32,
  sockJsMessages: 65_000,
  name: 256,
  methods: 10_000,
  circuitsToOneKite: 64,
  lookups: 8192,
  gatewayIdentities: 1000,
  /** A polling session whose client leaves between two polls cannot say goodbye, and is kept this long. */
  unpolled: 10_000,
  gatewayIdle: 20_000,
  registrationLease: 30_000,
  /** The default `history.maxAge`, and the sweep that follows it. */
  history: 125_000,
}
