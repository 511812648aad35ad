import type { PayloadName } from './payloads.js'

export interface Case {
  name: string
  relayed: boolean
  payload: PayloadName
  inFlight: number
  sockets: number
  /** What we aim for: a ratio to the best peer and, in some cases, a share of the bare sockets' rate. */
  target: number
  ofBare?: number
}

function both(payload: PayloadName, inFlight: number, direct: number, relayed: number, ofBare?: number): Case[] {
  const common = { payload, inFlight, sockets: 1, ofBare }
  return [
    { ...common, name: `direct, ${payload}, ${inFlight} in flight`, relayed: false, target: direct },
    { ...common, name: `relayed, ${payload}, ${inFlight} in flight`, relayed: true, target: relayed },
  ]
}

export const CASES: Case[] = [
  ...both('number', 256, 8, 8, 0.65),
  ...both('record', 256, 1.3, 1.5),
  ...both('bytes', 16, 1, 1.15),
  ...both('number', 1, 1, 1, 0.95),
  {
    name: 'relayed, number, 500 callers',
    relayed: true,
    payload: 'number',
    inFlight: 1,
    sockets: 500,
    target: 1.4,
    ofBare: 0.95,
  },
]
