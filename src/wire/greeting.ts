import { toText } from '../util/bytes.js'
import type { KiteInfo } from './description.js'
import { isRecord, malformed, refusal } from './error.js'
import { weighJson } from './weigh-json.js'
import { strangerBudget } from './weight.js'

const VERSION = 1

/** Of two ends, the one with the lower rank opens the session. A wrapped transport draws a rank in between. */
export enum Rank {
  dialler = 0,
  listener = 1,
}

/** A rank for a wrapped transport, where neither end knows who dialled. */
export const randomRank = (): number => Rank.dialler + (Math.random() || 0.5)

/**
 * The first message on a link: a `kite.ping` that older kites simply answer, with one extra key for us.
 * `repeat` asks for the other end's greeting again, which may have passed before a socket was wrapped.
 */
export const greeting = (kite: KiteInfo, rank: number, repeat?: boolean, seal?: boolean): string =>
  JSON.stringify({
    method: 'kite.ping',
    arguments: [
      {
        kite,
        withArgs: [],
        responseCallback: '[Function]',
        mesh: { versions: [VERSION], rank, repeat: repeat || undefined, seal: seal || undefined },
      },
    ],
    callbacks: { 0: ['0', 'responseCallback'] },
    links: [],
  })

/** What JSON may decode to before login. An older kite's first message is a whole call, with its credentials. */
export const FIRST_MESSAGE_BUDGET = 8 * 1024 * 1024

/** Text may arrive as bytes. No frame starts with a brace. */
export const isText = (message: Uint8Array | string): boolean => typeof message === 'string' || message[0] === 0x7b

/** Gives undefined when the other end's first message is in an older dialect. */
export function readGreeting(
  message: Uint8Array | string,
): { kite: unknown; rank: number; repeat: boolean; seal: boolean } | undefined {
  const text = toText(message)
  let first: unknown
  weighJson(text, strangerBudget(text.length, FIRST_MESSAGE_BUDGET), Infinity)
  try {
    first = JSON.parse(text)
  } catch {}
  if (!isRecord(first) || !Array.isArray(first.arguments)) throw malformed('the other end is not a kite')
  const mesh: unknown = first.arguments[0]?.mesh
  if (!isRecord(mesh)) return undefined
  if (!Array.isArray(mesh.versions) || !mesh.versions.includes(VERSION))
    throw refusal('invalidResponse', `The other end does not speak wire version ${VERSION}`)
  return {
    kite: first.arguments[0].kite,
    rank: typeof mesh.rank === 'number' ? mesh.rank : Rank.dialler,
    repeat: mesh.repeat === true,
    seal: mesh.seal === true,
  }
}
