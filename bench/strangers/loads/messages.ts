// Single messages at and past the limits on their size and shape.

import { DIALECTS, type Dialect, FAMILIES, GATEWAY, gatewayPath, NATIVE } from '../clients/dialects.js'
import { answerOf, bearer, begin } from '../clients/http.js'
import type { Answer, Load, Run } from '../run.js'
import { perScale } from '../scale.js'
import { filling, NO_ARGS, nested, only, plain, repeated, SWELLING, text, type Value, written } from '../values.js'

/** Room for what goes around the arguments, in any dialect. */
const ENVELOPE = 4096

async function callOnce(run: Run, dialect: Dialect, method: string, args: Value): Promise<Answer> {
  const caller = await dialect.logIn(run)
  const answer = await caller.call(method, args)
  caller.leave()
  return answer
}

const inEach = (run: Run, dialects: Dialect[], task: (dialect: Dialect) => Promise<void>): Promise<void> =>
  run.repeat(async () => {
    for (const dialect of dialects) await task(dialect)
  })

const swelling = Object.entries(FAMILIES).flatMap(([family, dialects]) =>
  Object.entries(SWELLING).map(([shape, list]): Load => {
    const native = dialects === NATIVE
    const encoding = native ? 'packed' : 'json'
    const prepare = perScale(({ messageBytes }) =>
      written(only(filling(list, messageBytes - ENVELOPE, encoding)), [encoding]),
    )
    return {
      name: `${shape}, ${family}`,
      limits: ['limits.decodedBytes'],
      passes: true,
      prepare,
      run(run) {
        const args = prepare(run.scale)
        return inEach(run, dialects, async (dialect) => {
          const caller = await dialect.logIn(run)
          run.expect(false, await caller.call('kite.ping', args), `a swelling message, ${dialect.name},`)
          if (native) run.expect(true, await caller.call('kite.ping', NO_ARGS), `the next call, ${dialect.name},`)
          caller.leave()
        })
      },
    }
  }),
)

const numbers: Load = {
  name: 'a million numbers',
  limits: [],
  passes: false,
  run(run) {
    const sent = Array.from({ length: run.count(1_000_000) }, (_, n) => n + (n % 2) / 2)
    const args = plain([sent])
    return inEach(run, DIALECTS, async (dialect) => {
      const answer = await callOnce(run, dialect, 'kite.echo', args)
      const got = answer.served && Array.isArray(answer.value) ? answer.value : []
      if (got.length !== sent.length || sent.some((number, n) => got[n] !== number))
        run.tally.wrong(`the numbers did not come back, ${dialect.name}`)
    })
  },
}

/** Announced and not sent, as a client whose body is refused unread may lose the response to a reset. */
function oversizeBody(run: Run, bytes: number): Promise<Answer> {
  const headers = { ...bearer(run.target.webKey), 'Content-Length': bytes }
  const { request, reply } = begin(run, gatewayPath('kite.ping'), headers)
  request.write('[')
  return answerOf(run, reply)
}

const sized = perScale(({ messageBytes }) => ({
  largest: written(only(text(messageBytes - ENVELOPE))),
  tooLarge: written(only(text(messageBytes))),
}))

const size: Load = {
  name: 'messages at and past messageBytes',
  limits: ['limits.messageBytes', 'linkMessageBytes'],
  passes: true,
  prepare: sized,
  run(run) {
    const { messageBytes } = run.scale.allowed
    const { largest, tooLarge } = sized(run.scale)
    return inEach(run, DIALECTS, async (dialect) => {
      run.expect(true, await callOnce(run, dialect, 'kite.ping', largest), `the largest message, ${dialect.name},`)
      const past = GATEWAY.includes(dialect)
        ? oversizeBody(run, messageBytes + 1)
        : callOnce(run, dialect, 'kite.ping', tooLarge)
      run.expect(false, await past, `too large a message, ${dialect.name},`)
    })
  },
}

const deep = perScale(({ depth, messageBytes }) => ({
  deepest: nested(depth),
  // The old dialect's envelope may take a few levels, which a message without one can use.
  tooDeep: [nested(depth + 8), written(nested(Math.floor((messageBytes - ENVELOPE) / 2)))],
}))

const depth: Load = {
  name: 'messages at and past depth',
  limits: ['limits.depth', 'limits.decodedBytes'],
  passes: true,
  prepare: deep,
  run(run) {
    const { deepest, tooDeep } = deep(run.scale)
    return inEach(run, DIALECTS, async (dialect) => {
      run.expect(true, await callOnce(run, dialect, 'kite.ping', deepest), `the deepest message, ${dialect.name},`)
      for (const args of tooDeep)
        run.expect(false, await callOnce(run, dialect, 'kite.ping', args), `too deep a message, ${dialect.name},`)
    })
  },
}

/** More than an empty object takes once decoded. */
const OBJECT_BYTES = 128

const swellingTogether: Load = {
  name: 'many swelling messages at once, each within decodedBytes',
  limits: ['limits.decodedBytes', 'maxBufferedBytes'],
  passes: false,
  run(run) {
    const { decodedBytes, messageBytes } = run.scale.allowed
    const args = only(repeated(plain({}), Math.floor(Math.min(decodedBytes / OBJECT_BYTES, messageBytes / 4))))
    return run.repeat(() =>
      run.many(Math.max(run.count(36), DIALECTS.length), (n) =>
        callOnce(run, DIALECTS[n % DIALECTS.length] as Dialect, 'kite.ping', args),
      ),
    )
  },
}

export const MESSAGES = [...swelling, swellingTogether, numbers, size, depth]
