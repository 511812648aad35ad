/** What the other end said of itself in its latest handshake, by which a process that has moved is told from a twin. */
export interface Incarnation {
  /** Names one run of one kite. Older kites give none. */
  readonly instance: string | undefined
  /** Rises with each of its attempts to connect. */
  readonly serial: number
  /** Whether it has come through an outage, so that others may be on their way too. */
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
