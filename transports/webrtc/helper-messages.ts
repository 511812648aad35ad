/** What a process asks of its helper about one peer. */
export type Order = [id: number, what: 'make' | 'signal' | 'send' | 'destroy', value?: unknown]

/** An event of one peer, as simple-peer names it. The value of `error` is its message. */
export type Report = [id: number, event: 'signal' | 'connect' | 'data' | 'error' | 'close', value?: unknown]
