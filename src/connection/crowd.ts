/** How an idle kite returns when it loses its router along with all the others, in milliseconds. */
export interface CrowdTerms {
  /** Over how long they spread their return, so that the kites that have work need not queue behind them all. */
  readonly spread: number
  /** How long a busy router may need to let them all in. */
  readonly crowdTime: number
}

const [SPREAD_PER_KITE, MAX_SPREAD] = [0.5, 1500]
const [CROWD_TIME_PER_KITE, MAX_CROWD_TIME] = [8, 90_000]

/** Takes what a router has said. */
export const toCrowdTerms = ({ spread, crowdTime }: Record<string, unknown>): CrowdTerms => ({
  spread: Math.min(Math.max(Number(spread) || 0, 0), MAX_SPREAD),
  crowdTime: Math.min(Number(crowdTime) || 0, MAX_CROWD_TIME),
})

export const crowdTermsFor = (kites: number): CrowdTerms =>
  toCrowdTerms({ spread: Math.floor(SPREAD_PER_KITE * kites), crowdTime: CROWD_TIME_PER_KITE * kites })
