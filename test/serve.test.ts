import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { serve } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { parseCall, StderrSplitter } from '../src/serve/stderr-calls.js'
import { closeAfter } from './support/leaks.js'
import { collect, failure, kite, readyKite, router, until } from './support/mesh.js'
import { dnodeServer } from './support/old.js'
import { ROOT, run, scratchFolder } from './support/process.js'
import { lacks } from './support/programs.mjs'

async function served(files, options) {
  const folder = scratchFolder()
  for (const [name, text] of Object.entries(files))
    writeFileSync(join(folder, name), text, { mode: text.startsWith('#!') ? 0o755 : 0o644 })
  const { url } = options?.url ? options : await router()
  const worker = closeAfter(await serve(folder, { url, name: 'app', ...options }))
  const peer = kite(url).peer({ name: 'app' })
  return { folder, worker, peer, remote: peer.remote }
}

const textOf = (events, type) => events.flatMap((event) => (event.type === type ? event.data : [])).join('')
const reports = (events) => events.filter(({ type }) => !type.startsWith('std'))

test('each module is a namespace, and nothing else in the folder is offered', async () => {
  const { remote, peer } = await served({
    'math.mjs': 'export const square = (x) => x * x; export const _secret = () => {}',
    'text.cjs': 'module.exports = { mark: "!", shout(text) { return text + this.mark } }',
    'hello.mjs': 'export default (name) => "hello " + name',
    '_helper.mjs': 'throw new Error("loaded")',
    'notes.txt': 'not executable',
  })
  expect(await Promise.all([remote.math.square(3), remote.text.shout('a'), remote.hello('you')])).toEqual([
    9,
    'a!',
    'hello you',
  ])
  const names = (await peer.tell('kite.methods')).map(({ name }) => name)
  expect(names.filter((name) => !name.startsWith('kite.')).sort()).toEqual(['hello', 'math.square', 'text.shout'])
})

test('a plugin sets itself up with other services, and a mount stands beside the local ones', async () => {
  const { url } = await router()
  await readyKite({ url, name: 'rates', methods: { of: (currency) => (currency === 'EUR' ? 2 : 0) } })
  const shop = `
    let rate
    export async function plugin(kite, { currency }) {
      rate = await kite.peer({ name: 'rates' }).remote.of(currency)
      return { rate: () => rate }
    }
    export const price = (x) => x * rate`
  const mount = { legacy: await dnodeServer({ text: { upper: (text, reply) => reply(text.toUpperCase()) } }) }
  const { remote, peer } = await served({ 'shop.mjs': shop }, { url, mount, params: { currency: 'EUR' } })
  expect(await Promise.all([remote.shop.price(5), remote.shop.rate(), remote.legacy.text.upper('a')])).toEqual([
    10,
    2,
    'A',
  ])
  expect(peer.canCall('shop.plugin')).toBe(false)
})

test.each([
  [{}, 'holds no module'],
  [{ 'bad.mjs': 'throw new Error("broken")' }, 'bad.mjs: broken'],
  [{ 'bad.mjs': 'export function plugin() { throw new Error("broken") }' }, 'The plugin of "bad" failed: broken'],
  [{ 'job.sh': '#!/bin/sh', 'job.py': '#!/bin/sh' }, 'both be served as "job"'],
])('a folder that cannot be served says why (%#)', async (files, message) => {
  expect((await failure(served(files))).message).toContain(message)
})

describe('a script', () => {
  test('streams its output, progress, events and exit code, and no shell sees its input', async () => {
    const script = `#!/usr/bin/env bash
      printf %s "$1"; [ -S "$2" ] && echo warning >&2
      echo '>>> kite.progress(50)' >&2
      echo ">>> sooner.emit('done', { files: [1] });" >&2
      echo '>>> kite.emit(process.exit(1))' >&2
      exit 3`
    const { remote, folder } = await served({ 'job.sh': script })
    const input = `$(touch ${folder}/owned); \`touch ${folder}/owned\` "ü" *`
    const events = await collect(remote.job(input))
    expect([textOf(events, 'stdout'), textOf(events, 'stderr')]).toEqual([
      input,
      'warning\n>>> kite.emit(process.exit(1))\n',
    ])
    expect(reports(events)).toEqual([
      { type: 'progress', current: 50, max: 100 },
      { type: 'event', event: 'done', data: { files: [1] } },
      { type: 'exit', code: 3, signal: null },
    ])
    expect(existsSync(join(folder, 'owned'))).toBe(false)
    expect(textOf(await collect(remote.job({ a: 1 })), 'stdout')).toBe('{"a":1}')
    expect(await failure(remote.job('x'.repeat(200_000)))).toMatchObject({ type: 'argumentError' })
  })

  test.skipIf(lacks('python3'))('in Python reports over its socket', async () => {
    const { url } = await router()
    closeAfter(await serve(join(ROOT, 'examples/jobs/workers'), { url }))
    const events = await collect(kite(url).peer({ name: 'workers' }).remote.report({ files: 2 }))
    expect(textOf(events, 'stdout')).toBe('Reported on 2 files\n')
    expect(reports(events)).toMatchObject([
      { current: 1, max: 2 },
      { current: 2 },
      { event: 'reported', data: { ok: true } },
      { code: 0 },
    ])
  })

  test('may use the dnode package on its socket', async () => {
    const script = `#!/usr/bin/env node
      const client = require(${JSON.stringify(join(ROOT, 'node_modules/dnode'))})({}, { weak: false })
      const socket = require('node:net').connect(process.argv[3])
      socket.pipe(client).pipe(socket)
      client.on('remote', (kite) => kite.progress(1, 4, () => socket.end()))`
    const { remote } = await served({ 'job.cjs': script })
    expect(await collect(remote.job())).toMatchObject([{ type: 'progress', current: 1, max: 4 }, { code: 0 }])
  })

  test('that is cancelled ends with its children, even those that ignore SIGTERM', async () => {
    const { peer } = await served({
      'job.sh': '#!/usr/bin/env bash\n(trap "" TERM; echo $$ $BASHPID $2; exec sleep 600) &\nwait',
    })
    const cancel = new AbortController()
    const [parent, child, socket] = (await (await peer.tell('job', [], { signal: cancel.signal })).next()).value.data
      .trim()
      .split(' ')
    const alive = async () =>
      (await run('ps', ['-o', 'stat=', '-p', `${parent},${child}`])).stdout.replace(/Z.*|\s/g, '')
    expect(await alive()).not.toBe('')
    cancel.abort()
    await until(async () => expect([await alive(), existsSync(socket)]).toEqual(['', false]))
  })

  test('that floods is held back by a slow reader, and loses nothing', async () => {
    const { remote, folder } = await served({ 'job.sh': '#!/bin/sh\nhead -c 30000000 /dev/zero; touch finished' })
    const stream = await remote.job()
    const first = (await stream.next()).value
    for (let n = 0; n < 200; n++) await remote.kite.ping()
    expect(existsSync(join(folder, 'finished'))).toBe(false)
    expect(textOf([first, ...(await collect(stream))], 'stdout')).toHaveLength(30_000_000)
  })

  test('that was saved with CRLF says so', async () => {
    const { remote } = await served({ 'job.sh': '#!/bin/sh\r\necho hi\r\n' })
    expect((await failure(remote.job())).message).toContain('not CRLF')
  })
})

test('calls on stderr are found however the text is cut, and the rest stays as it was', () => {
  const text = 'a >>> kite.progress(1)\n>>> kite.progress(2, 3)\r\n>> b\n>>> kite.other(1)\n>>> kite.emit("x")'
  for (let size = 1; size <= text.length; size++) {
    const [calls, output] = [[], []]
    const splitter = new StderrSplitter(
      ({ args }) => calls.push(args) > 0,
      (part) => output.push(part),
    )
    for (let at = 0; at < text.length; at += size) splitter.push(text.slice(at, at + size))
    splitter.push('', true)
    expect([calls, output.join('')]).toEqual([[[2, 3], ['x']], 'a >>> kite.progress(1)\n>> b\n>>> kite.other(1)\n'])
  }
  expect(parseCall('>>> kite.progress(1]; [2)')).toBeUndefined()
})
