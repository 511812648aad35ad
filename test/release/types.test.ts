import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import ts from 'typescript'
import { describe, expect, test } from 'vitest'
import { ROOT } from '../support/process.js'
import { RELEASE } from '../support/release.js'
import { narrowings } from './declarations.js'
import { entriesOf } from './entries.js'

const typedEntries = (folder) => entriesOf(folder).filter(({ types }) => types.endsWith('.d.ts'))

/** Compares the release's types with a copy of them in which each `[text, replacement]` has been applied. */
function afterEdits(edits) {
  const [folder, copy] = [join(RELEASE, 'dist/types'), join(RELEASE, 'dist/edited')]
  const files = new Map(readdirSync(folder).map((name) => [join(copy, name), readFileSync(join(folder, name), 'utf8')]))
  for (const [text, replacement] of edits) {
    const holders = [...files].filter(([, content]) => content.includes(text))
    expect(holders.length, text).toBeGreaterThan(0)
    for (const [file, content] of holders) files.set(file, content.replaceAll(text, replacement))
  }
  const entries = typedEntries(RELEASE).map(({ label, types }) => ({
    label,
    old: types,
    now: types.replace(folder, copy),
  }))
  return narrowings(entries, (file) => files.get(file) ?? ts.sys.readFile(file))
}

describe.skipIf(!RELEASE)('the released types', { timeout: 60_000 }, () => {
  test('are all there, and none is narrower', () => {
    const current = new Map(typedEntries(ROOT).map(({ label, types }) => [label, types]))
    const entries = typedEntries(RELEASE).map(({ label, types }) => ({ label, old: types, now: current.get(label) }))
    const gone = entries.filter(({ now }) => !now).map(({ label }) => `${label} has no types`)
    expect([...gone, ...narrowings(entries.filter(({ now }) => now))].join('\n')).toBe('')
  })

  test('may be added to', () => {
    const member = (head, added) => [`${head} {`, `${head} { ${added};`]
    const edits = [
      member('interface CallOptions', 'retries?: number'),
      member('interface Limits', 'watchers: number'),
      member('interface KiteEvents', 'drain: [left: number]'),
      member('interface Context', 'readonly attempt: number'),
      member('interface Usage', 'queuedCalls: number'),
      member('interface Link', 'pause?(): void'),
      member('class Peer<T = Untyped>', 'close(): void; tell(call: { method: string }): void'),
      ['class Connection extends', 'class Connection<T = Untyped> extends'],
      ['get kite(): Kite;', 'get kite(): Kite<T>;'],
      ["'least-busy' |", "'least-busy' | 'nearest' |"],
      ['"genericError",', '"genericError", "overloaded",'],
      ['idleTimeout?: number', 'idleTimeout?: number | false'],
      ['depth: number', 'depth: number | false'],
      ['transport: [name: string]', 'transport: [name: string, before: string]'],
      ['canCall(method: string)', 'canCall(method: string | string[], strictly?: boolean)'],
      ['get url(): string | undefined', 'get url(): string'],
      ['accept(transport: object): void', 'accept(transport: object): Promise<void>'],
      ['(request: AccessRequest) =>', '(request: AccessRequest, signal: AbortSignal) => null |'],
    ]
    expect(afterEdits(edits)).toEqual([])
  })

  test('cannot narrow unnoticed', () => {
    const edits = [
      ['ScriptEvent, ServeOptions }', 'ServeOptions }', 'ScriptEvent is gone'],
      ['idleTimeout?: number;', '', 'idleTimeout is gone'],
      ['depth: number;', '', 'depth is gone'],
      ['reconnecting: [reason: KiteError];', '', 'reconnecting is gone'],
      ['getId(): string;', '', 'getId is gone'],
      ['drain?: boolean | number', 'drain?: boolean', 'drain was'],
      ["'least-busy' | ", '', 'strategy was'],
      ['hosts?: readonly string[]', 'hosts?: string[]', 'hosts was'],
      ['publicUrl?: string', 'publicUrl: string', 'publicUrl is no longer optional'],
      ['interface SendOptions {', 'interface SendOptions { urgent: boolean;', 'urgent is newly required'],
      ['interface Link {', 'interface Link { pause(): void;', 'pause is newly required'],
      ['listen(where?: number | string)', 'listen(where?: number)', 'listen(where) was'],
      ['getKey(): Promise<string>', 'getKey(id: string): Promise<string>', 'getKey needs more arguments'],
      [
        'getToken(query: Query): Promise<string>',
        'getToken(query: Query): Promise<string | null>',
        'getToken()[0] was',
      ],
      ['relayedBytes: number', 'relayedBytes?: number', 'relayedBytes may be missing'],
      ['args: unknown[];', 'readonly args: unknown[];', 'args can no longer be set'],
      ['transport: [name: string]', 'transport: []', 'ConnectionEvents.transport was'],
      ['"tooLarge", ', '', 'type was'],
      ['tell<Result = Untyped>', 'tell<Result = unknown>', 'tell<Result> was any'],
      ['type BroadcastResult<T = Untyped>', 'type BroadcastResult<T>', 'BroadcastResult does not compile'],
      ['AsyncIterableIterator<Item>', 'AsyncIterable<Item>', 'count()[0] was'],
      ['RegisterMachine = (request: unknown, ctx: Context)', 'RegisterMachine = (request: unknown)', '(ctx) is gone'],
    ]
    const found = afterEdits(edits).join('\n')
    expect(edits.map(([, , fault]) => fault).filter((fault) => !found.includes(fault))).toEqual([])
  })
})
