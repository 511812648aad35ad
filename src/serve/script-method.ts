import { basename } from 'node:path'
import PQueue from 'p-queue'
import type { Settings } from '../connection/settings.js'
import type { Context } from '../kite/api.js'
import type { CallContext } from '../kite/context.js'
import { type Method, method } from '../kite/method.js'
import { WHEN_FINISHED } from '../methods/spec.js'
import { KiteError, refusal } from '../wire/error.js'
import { toWholeJson } from '../wire/json-view.js'
import type { Types } from '../wire/types.js'
import { type MakeServer, Run } from './script.js'

/** Linux takes no longer argument. */
const MAX_INPUT = 128 * 1024 - 1
/** Scripts at once, of each. Further calls wait their turn. */
const CONCURRENCY = 32
const NEGATIVE_NUMBER = /^-\d*\.?\d+(e[+-]?\d+)?$/i

function toJsonArgument(input: unknown, types: Types | undefined): string {
  try {
    return toWholeJson(input, 'input', { types })
  } catch (error) {
    throw error instanceof KiteError ? refusal('argumentError', error.message) : error
  }
}

/** Text is passed as it is, and any other input as JSON. */
function toArgument([input, ...more]: unknown[], types: Types | undefined): string {
  if (more.some((each) => each !== undefined))
    throw refusal('argumentError', 'A script takes one argument. Pass several values in one list or object')
  const text = typeof input === 'string' ? input : input === undefined ? '' : toJsonArgument(input, types)
  if (/[\0\p{Surrogate}]/u.test(text) || Buffer.byteLength(text) > MAX_INPUT)
    throw refusal('argumentError', "A script's input is one argument: under 128 KiB of UTF-8, with no zero byte")
  if (text.startsWith('-') && !NEGATIVE_NUMBER.test(text))
    throw refusal(
      'argumentError',
      'Text that starts with "-" could pass as an option of a program. Put it in an object, or write a path as ./-name',
    )
  return text
}

/** The method that runs a script. The script is ended if its caller leaves or the call fails; a one-way message lets it finish. */
export function scriptMethod(path: string, { log, types }: Settings, makeServer: MakeServer): Method {
  // The method's own limit frees a slot when the stream ends, and that of a one-way message ends at once.
  const slots = new PQueue({ concurrency: CONCURRENCY })

  async function runToEnd(ctx: Context, input: string, started: (run: Run) => void): Promise<void> {
    ctx.signal.throwIfAborted()
    const run = new Run(makeServer)
    await run.start(path, input)
    const call = ctx as CallContext
    call[WHEN_FINISHED]((failed) => failed && run.kill())
    if (ctx.signal.aborted) run.kill()
    ctx.signal.addEventListener('abort', () => run.kill())
    started(run)
    const unheard = await run.ended
    if (unheard && unheard.code !== 0)
      log('error', `${basename(path)}, run by a one-way message, ended with ${unheard.signal ?? unheard.code}`)
  }

  const spec = {
    description: `Runs ${basename(path)}, and streams what it does`,
    params: [{ name: 'input' }],
    concurrency: CONCURRENCY,
  }
  return method(spec, (ctx) => {
    const input = toArgument(ctx.args, types)
    return new Promise((resolve, reject) => void slots.add(() => runToEnd(ctx, input, resolve)).catch(reject))
  })
}
