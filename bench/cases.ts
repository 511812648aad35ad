import type { PayloadName } from './payloads.js'

export interface Case {
  name: string
  relayed: boolean
  payload: PayloadName
  inFlight: number
  sockets: number
  /** The ratio to the best peer that we aim for. */
  target: number
}

const both = (payload: PayloadName, inFlight: number, direct: number, relayed: number): Case[] => [
  { name: `direct, ${payload}, ${inFlight} in flight`, relayed: false, payload, inFlight, sockets: 1, target: direct },
  { name: `relayed, ${payload}, ${inFlight} in flight`, relayed: true, payload, inFlight, sockets: 1, target: relayed },
]

export const CASES: Case[] = [
  ...both('number', 256, 8, 8),
  ...both('record', 256, 1.3, 1.5),
  ...both('bytes', 16, 1, 1.15),
  ...both('number', 1, 1, 1.15),
  { name: 'relayed, number, 500 callers', relayed: true, payload: 'number', inFlight: 1, sockets: 500, target: 1.3 },
]
