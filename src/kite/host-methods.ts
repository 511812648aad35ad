import { statfs } from 'node:fs/promises'
import os from 'node:os'
import { Writable } from 'node:stream'
import { collect, type Offer } from '../methods/collect.js'
import type { Log } from '../report/logger.js'
import { KiteError, refusal } from '../wire/error.js'
import { fieldsOfCall } from './context.js'
import { method } from './method.js'
import type { HostMethod } from './options.js'

function text(value: unknown): string {
  if (typeof value === 'string') return value
  throw refusal('argumentError', 'This method takes one string')
}

/** Line breaks and tabs pass. Other control characters would let a caller drive the terminal. */
const forTerminal = (value: unknown): string => text(value).replace(/[^\P{Cc}\n\t]/gu, '\ufffd')

function ask(question: string, hidden: boolean, signal: AbortSignal): Promise<string> {
  const { stdin, stdout } = process
  const ended = (): KiteError => new KiteError('The input of this kite has ended')
  if (stdin.readableEnded) throw ended()
  stdout.write(question)
  const output = hidden ? new Writable({ write: (_chunk, _encoding, done) => done() }) : undefined
  const lines = process
    .getBuiltinModule('node:readline')
    .createInterface({ input: stdin, output, terminal: hidden && stdin.isTTY === true, signal })
  return new Promise<string>((resolve, reject) => {
    lines.once('line', resolve).once('close', () => reject(ended()))
  }).finally(() => {
    lines.close()
    if (hidden) stdout.write('\n')
  })
}

async function systemInfo(): Promise<object> {
  const disk = await statfs(os.homedir()).catch(() => ({ blocks: 0, bfree: 0, bsize: 0 }))
  return {
    state: 'RUNNING',
    diskUsage: ((disk.blocks - disk.bfree) * disk.bsize) / 1024,
    diskTotal: (disk.blocks * disk.bsize) / 1024,
    memoryUsage: os.totalmem() - os.freemem(),
    totalMemoryLimit: os.totalmem(),
    homeDir: os.homedir(),
    uname: os.type(),
    platform: process.platform,
  }
}

/** The built-in methods that reach into the host, in the shapes that Go kite gives them. */
const allHostMethods = (log: Log): Record<HostMethod, unknown> => ({
  'kite.systemInfo': method({ description: 'Disk (KiB) and memory (bytes) of the host' }, systemInfo),
  'kite.log': method({ description: "Writes a line to this kite's log" }, (ctx, message) => {
    log('info', `${ctx.kite.name}: ${text(message)}`, undefined, false, fieldsOfCall(ctx))
    return null
  }),
  'kite.print': method({ description: 'Writes to standard output' }, (_, message) => {
    const printed = forTerminal(message)
    process.stdout.write(printed)
    return Buffer.byteLength(printed)
  }),
  'kite.prompt': method({ description: 'Reads a line from standard input', concurrency: 1 }, (ctx, question) =>
    ask(forTerminal(question), false, ctx.signal),
  ),
  'kite.getPass': method({ description: 'Reads a line without showing it', concurrency: 1 }, (ctx, question) =>
    ask(forTerminal(question), true, ctx.signal),
  ),
})

export function hostMethods(wanted: true | readonly HostMethod[], log: Log): Offer[] {
  const all = collect(allHostMethods(log), 'plain')
  const chosen = all.filter(({ name }) => wanted === true || wanted.includes(name as HostMethod))
  if (wanted === true || chosen.length === new Set(wanted).size) return chosen
  throw new TypeError(`hostMethods can be: ${all.map(({ name }) => name).join(', ')}`)
}
