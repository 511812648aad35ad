import { readFileSync, statSync } from 'node:fs'
import type { Revoked } from '../rights/listener-guard.js'
import { messageOf } from '../wire/error.js'
import { decodeText } from '../wire/text-file.js'

function read(path: string): Set<string> {
  const lines = decodeText(readFileSync(path), path).split(/\r\n?|\n/)
  const entries = lines.flatMap((line, at) => {
    const text = line.trim()
    const [, kind, value] = /^(user|id)\s+(.+)$/i.exec(text) ?? []
    // What follows " #" is a comment, unless it is part of a name.
    const values = value ? [value, value.replace(/\s+#.*/, '')] : []
    if (kind)
      return values.map((each) =>
        kind.toLowerCase() === 'id' ? `id ${each.toLowerCase()}` : `user ${each.normalize()}`,
      )
    if (!text || text.startsWith('#')) return []
    // A line that is skipped would leave someone their rights. It is not quoted, as it may be a pasted key.
    throw new Error(`Line ${at + 1} of ${path} is neither "user <name>" nor "id <jti>"`)
  })
  return new Set(entries)
}

/**
 * A `revoked` hook that follows a file of `user <name>` and `id <jti>` lines. The file must be sound at the start.
 * After that, one that is not is reported, and the last sound one holds.
 */
export function revokedList(path: string, report: (problem: string) => void): Revoked {
  const version = (): string => {
    const { mtimeMs, size, ino } = statSync(path, { throwIfNoEntry: false }) ?? {}
    return `${mtimeMs} ${size} ${ino}`
  }
  let known = version()
  let entries = read(path)
  return ({ username, id }) => {
    const now = version()
    try {
      if (now !== known) entries = read(path)
    } catch (error) {
      report(`The list of revocations stays as it was: ${messageOf(error)}`)
    }
    known = now
    return entries.has(`user ${username.normalize()}`) || (!!id && entries.has(`id ${id.toLowerCase()}`))
  }
}
