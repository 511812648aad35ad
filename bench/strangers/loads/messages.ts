// Messages that take far more memory once decoded than on the wire.

import { DIALECTS, type Dialect, NATIVE } from '../clients/dialects.js'
import type { Load, Run } from '../run.js'
import { perScale } from '../scale.js'
import { type Encoding, filling, NO_ARGS, only, plain, repeated, SWELLING, type Value, written } from '../values.js'

/** Room for what goes around the arguments, in any dialect. */
const ENVELOPE = 4096

/** More than an empty object takes once decoded. */
const OBJECT_BYTES = 128

/** Of each shape, the largest arguments that fit a message. */
const largest = perScale(({ messageBytes }) => {
  const shapes = (encoding: Encoding): Value[] =>
    SWELLING.map((list) => written(only(filling(list, messageBytes - ENVELOPE, encoding)), encoding))
  return { packed: shapes('packed'), json: shapes('json') }
})

/** One at a time, in every shape and dialect. A native connection must outlast the refusal. */
async function pastDecodedBytes(run: Run): Promise<void> {
  for (const dialect of DIALECTS) {
    const native = NATIVE.includes(dialect)
    for (const args of largest(run.scale)[native ? 'packed' : 'json']) {
      const caller = await dialect.logIn(run)
      run.expect(false, await caller.call('kite.ping', args), `a swelling message, ${dialect.name},`)
      if (native) run.expect(true, await caller.call('kite.ping', NO_ARGS), `the next call, ${dialect.name},`)
      caller.leave()
    }
  }
}

/** Many at once, each of which would be served alone. */
async function withinDecodedBytes(run: Run): Promise<void> {
  const { decodedBytes, messageBytes } = run.scale.allowed
  const args = only(repeated(plain({}), Math.floor(Math.min(decodedBytes / OBJECT_BYTES, messageBytes / 4))))
  await run.many(Math.max(run.count(36), DIALECTS.length), async (n) => {
    const caller = await (DIALECTS[n % DIALECTS.length] as Dialect).logIn(run)
    await caller.call('kite.ping', args)
    caller.leave()
  })
}

export const swellingMessages: Load = {
  name: 'swelling messages: native, kite.js and gateway',
  limits: ['limits.decodedBytes', 'maxBufferedBytes'],
  passes: true,
  steps: SWELLING.length + 1,
  prepare: largest,
  run: (run) =>
    run.repeat(async () => {
      await pastDecodedBytes(run)
      await withinDecodedBytes(run)
    }),
}
