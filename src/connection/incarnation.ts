/**
 * From the other end's latest handshake. It distinguishes a kite that has reconnected from a second one with the same id.
 */
export interface Incarnation {
  /** Names one run of one kite. Older kites give none. */
  readonly instance: string | undefined
  /** Rises with each of its attempts to connect. */
  readonly serial: number
  /** Whether it is reconnecting after an outage, in which case other kites may be about to reconnect too. */
  readonly returning: boolean
}

export const NO_INCARNATION: Incarnation = { instance: undefined, serial: 0, returning: false }

export const toIncarnation = ({ instance, serial, returning, resume }: Record<string, unknown>): Incarnation => ({
  instance: typeof instance === 'string' && instance.length <= 64 ? instance : undefined,
  serial: Number.isSafeInteger(serial) ? (serial as number) : 0,
  returning: returning === true || typeof resume === 'string',
})

export const sameInstance = (a: Pick<Incarnation, 'instance'>, b: Pick<Incarnation, 'instance'>): boolean =>
  a.instance !== undefined && a.instance === b.instance
