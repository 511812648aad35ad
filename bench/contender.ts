/** Calls `echo` on the other end, and resolves to its answer. */
export type Echo = (value: unknown) => Promise<unknown>

/** One library under test. Each function runs in a process of its own. To add one, put a file in contenders/. */
export interface Contender {
  /** For the direct cases: a server that echoes, and its client. */
  direct?: {
    serve(): Promise<string>
    dial(url: string): Promise<Echo>
  }
  /** For the relayed cases: the relay, a client that echoes, and a client that calls it through the relay. */
  relayed: {
    /** `pid` is for a relay that is another program. */
    relay(): Promise<string | { url: string; pid: number }>
    callee(url: string): Promise<void>
    caller(url: string): Promise<Echo>
    /** A client that only stays connected, with or without methods to offer. Default: a caller that makes no call. */
    idle?(url: string, withMethods: boolean): Promise<unknown>
  }
  /** `peer` counts towards "the best peer". `ours` and `limit` do not. Default `peer`. */
  kind?: 'ours' | 'limit'
  /** Payloads that the library cannot carry. */
  cannot?: string[]
}
