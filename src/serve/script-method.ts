import { basename } from 'node:path'
import type { Settings } from '../connection/settings.js'
import { CallContext, fieldsOfCall } from '../kite/context.js'
import { type Method, method } from '../kite/method.js'
import { KiteError, refusal } from '../wire/error.js'
import { toWholeJson } from '../wire/json-view.js'
import type { Types } from '../wire/types.js'
import { type MakeServer, runScript } from './script.js'

/** Linux takes no longer argument. */
const MAX_INPUT = 128 * 1024 - 1
/** Concurrent runs of each script. Further calls are queued. */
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

/** The method that runs a script. Nobody reads the stream of a one-way message, so its handler does. */
export function scriptMethod(path: string, { log, types }: Settings, makeServer: MakeServer): Method {
  const spec = {
    description: `Runs ${basename(path)}, and streams what it does`,
    params: [{ name: 'input' }],
    concurrency: CONCURRENCY,
  }
  return method(spec, async (ctx) => {
    const run = await runScript(path, toArgument(ctx.args, types), makeServer)
    if (!CallContext.isOneWay(ctx)) return run
    for await (const event of run)
      if (event.type === 'exit' && event.code !== 0)
        log(
          'error',
          `${basename(path)}, run by a one-way message, ended with ${event.signal ?? event.code}`,
          undefined,
          false,
          fieldsOfCall(ctx),
        )
    return undefined
  })
}
