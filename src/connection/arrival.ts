/** What the other end said of itself in its latest handshake, by which a process that has moved is told from a twin. */
export interface Arrival {
  /** Names one run of one kite. Older kites give none. */
  readonly instance: string | undefined
  /** Rises with each of its attempts to connect. */
  readonly serial: number
  /** Whether it has come through an outage, so that others may be on their way too. */
  readonly returning: boolean
}

export const NO_ARRIVAL: Arrival = { instance: undefined, serial: 0, returning: false }

export const toArrival = ({ instance, serial, returning, resume }: Record<string, unknown>): Arrival => ({
  instance: typeof instance === 'string' && instance.length <= 64 ? instance : undefined,
  serial: Number.isSafeInteger(serial) ? (serial as number) : 0,
  returning: returning === true || typeof resume === 'string',
})

export const sameInstance = (a: Pick<Arrival, 'instance'>, b: Pick<Arrival, 'instance'>): boolean =>
  a.instance !== undefined && a.instance === b.instance
