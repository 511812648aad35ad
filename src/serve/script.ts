import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { Readable } from 'node:stream'
import { setTimeout as pause } from 'node:timers/promises'
import { coreOf } from '../listener/listener.js'
import type { KiteServer, KiteServerOptions } from '../server/kite-server.js'
import { after } from '../util/time.js'
import { KiteError, refusal } from '../wire/error.js'
import { freeze } from '../wire/packed.js'
import type { ScriptEvent } from './script-event.js'
import { StderrSplitter } from './stderr-calls.js'

/** Output is paused for a slow reader. Reports over the socket cannot be, and are refused once this many wait. */
const MAX_WAITING = 10_000
const MAX_REPORT_BYTES = 64 * 1024
const KILL_GRACE = 1000
/** How long reports that a script sent just before it ended are waited for. */
const LAST_REPORTS = 500

export type MakeServer = (options: KiteServerOptions) => KiteServer

/** The script leads a process group of its own, so this reaches its children too. */
function signalGroup({ pid }: ChildProcess, signal: NodeJS.Signals): boolean {
  try {
    return pid !== undefined && process.kill(-pid, signal)
  } catch {
    return false
  }
}

/** One run of a script, as a stream of what it does. Destroying the stream ends the script and its children. */
class Run extends Readable {
  readonly #folder = mkdtempSync(join(tmpdir(), 'kitemesh-'))
  readonly #server: KiteServer
  #child: ChildProcess | undefined
  #finished = false

  constructor(makeServer: MakeServer) {
    super({ objectMode: true })
    const report =
      (name: string) =>
      (...args: unknown[]) => {
        if (this.readableLength >= MAX_WAITING) throw refusal('requestLimitError', 'The caller is not reading')
        if (!this.#report(name, args))
          throw refusal('argumentError', 'Call progress(current, max) or emit(event, data)')
      }
    const limits = { handshakeTimeout: 2 ** 31, messageBytes: MAX_REPORT_BYTES }
    this.#server = makeServer({
      auth: false,
      methods: { progress: report('progress'), emit: report('emit') },
      limits,
      maxConnections: 1024,
    })
  }

  async start(file: string, input: string): Promise<void> {
    const socket = join(this.#folder, 'dnode.sock')
    await this.#server.listen(`dnode+unix://${socket}`)
    const child = spawn(file, [input, socket], {
      cwd: dirname(file),
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe'],
    })
    this.#child = child
    await once(child, 'spawn')
    const stderr = new StderrSplitter(
      ({ name, args }) => this.#report(name, args),
      (data) => this.#add({ type: 'stderr', data }),
    )
    child.stdout.setEncoding('utf8').on('data', (data: string) => this.#add({ type: 'stdout', data }))
    child.stderr
      .setEncoding('utf8')
      .on('data', (text: string) => stderr.push(text))
      .on('end', () => stderr.push('', true))
    child.on('close', (code, signal) => void this.#finish({ type: 'exit', code, signal }))
  }

  override _read(): void {
    this.#child?.stdout?.resume()
    this.#child?.stderr?.resume()
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    const child = this.#child
    if (child && !this.#finished && signalGroup(child, 'SIGTERM'))
      after(KILL_GRACE, () => signalGroup(child, 'SIGKILL'))
    child?.stdout?.destroy()
    child?.stderr?.destroy()
    void this.#server.close().then(() => {
      rmSync(this.#folder, { recursive: true, force: true })
      done(error)
    })
  }

  #add(event: ScriptEvent): void {
    if (this.destroyed || this.#finished || this.push(event)) return
    this.#child?.stdout?.pause()
    this.#child?.stderr?.pause()
  }

  #report(name: string, [first, second]: unknown[]): boolean {
    const max = second ?? 100
    if (name === 'progress' && Number.isFinite(first) && Number.isFinite(max))
      this.#add({ type: 'progress', current: first as number, max: max as number })
    else if (name === 'emit' && typeof first === 'string' && travels(second))
      this.#add({ type: 'event', event: first, data: second })
    else return false
    return true
  }

  async #finish(exit: ScriptEvent): Promise<void> {
    const deadline = performance.now() + LAST_REPORTS
    do await pause(5)
    while (coreOf(this.#server).links && performance.now() < deadline)
    this.#add(exit)
    this.#finished = true
    this.push(null)
  }
}

/** A report that is nested too deeply to send would otherwise end the whole stream. */
function travels(data: unknown): boolean {
  try {
    return !freeze([[data]]).references
  } catch {
    return false
  }
}

/** Starts a script with no shell in between. */
export async function runScript(
  file: string,
  input: string,
  makeServer: MakeServer,
): Promise<AsyncIterable<ScriptEvent>> {
  const run = new Run(makeServer)
  try {
    await run.start(file, input)
  } catch (error) {
    run.destroy()
    // The message would name the host's paths.
    const { code = 'no error code' } = error as NodeJS.ErrnoException
    const advice = code === 'ENOENT' ? '. Check the program on its #! line, and that its lines end in LF, not CRLF' : ''
    throw new KiteError(`The script could not start (${code})${advice}`)
  }
  return run
}
