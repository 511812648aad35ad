import { readFileSync } from 'node:fs'
import type { Command } from 'commander'
import { writeSecret } from '../auth/key-files.js'
import type { Seal } from '../connection/sealer.js'
import { generateWith } from '../sealed/keys.js'
import { nodePrimitives } from '../sealed/node-primitives.js'
import type { SealOptions } from '../sealed/sealer.js'
import { sealWith } from '../sealed/sealer.js'
import { decodeText } from '../wire/text-file.js'
import { listed } from './input.js'
import { UsageError } from './output.js'

export interface SealFlags {
  seal?: string
  trust?: string[]
  allowPlain?: boolean
}

export const withSealFlags = (command: Command): Command =>
  command
    .option('--seal <file>', 'seal sessions with the key that "kitemesh keygen --seal" wrote')
    .option(
      '--trust <key>',
      'a public key to trust, name=key, @file with one on each line, or "any"; may be repeated',
      listed,
    )
    .option('--allow-plain', 'with --seal, also deal with kites that cannot seal')

/** A path may be a key that was pasted in the wrong place, so it is not repeated. */
function read(path: string, flag: string): Uint8Array {
  try {
    return readFileSync(path)
  } catch (error) {
    throw new UsageError(`Cannot read the file given to ${flag}: ${(error as NodeJS.ErrnoException).code}`)
  }
}

const keysIn = (typed: string): string[] =>
  typed.startsWith('@')
    ? decodeText(read(typed.slice(1), '--trust'), 'The file given to --trust').split(/[\r\n]+/)
    : [typed]

/** Lines that all begin with `name=` bind their keys to those names. */
function toTrust(lines: string[]): SealOptions['trust'] {
  const keys = lines.map((line) => line.replace(/#.*/, '').trim()).filter(Boolean)
  if (!keys.some((key) => key.includes('='))) return lines
  const byName = new Map<string, string[]>()
  for (const line of keys) {
    const [, name, key = ''] = /^(.+?)\s*=(.*)$/.exec(line) ?? []
    if (!name) throw new UsageError('Give --trust a name for every key, as name=key, or for none')
    byName.set(name, [...(byName.get(name) ?? []), key])
  }
  return Object.fromEntries(byName)
}

export function sealOf({ seal, trust, allowPlain }: SealFlags): Seal | undefined {
  if (seal === undefined && !trust && !allowPlain) return undefined
  if (seal === undefined || !trust) throw new UsageError('--seal and --trust go together')
  const trusted = trust.includes('any') ? 'any' : toTrust(trust.flatMap(keysIn))
  return sealWith(nodePrimitives, { key: read(seal, '--seal'), trust: trusted, allowPlain })
}

/** Gives the public key. */
export function writeSealKey(path: string): string {
  const { publicKey, privateKey } = generateWith(nodePrimitives)
  writeSecret(path, `# The public key, for others to trust: ${publicKey}\n${privateKey}\n`)
  return publicKey
}
