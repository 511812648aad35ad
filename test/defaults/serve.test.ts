import { copyFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { serve } from 'kitemesh'
import { expect, test } from 'vitest'
import { request } from '../support/http.js'
import { closeAfter } from '../support/leaks.js'
import { collect, failure, kite, range, router, server, until } from '../support/mesh.js'
import { scratchFolder } from '../support/process.js'

const ECHO = '#!/bin/sh\nprintf %s "$1"'

/** Every file is executable, as on a share from Windows. */
async function served(files, options, folder = scratchFolder()) {
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text, { mode: 0o755 })
  const hub = await router({ gateway: true })
  const logged = []
  const logger = (_, line) => logged.push(line)
  const worker = closeAfter(await serve(folder, { url: hub.url, name: 'app', logger, logLevel: 'error', ...options }))
  const caller = kite({ url: hub.url, types: options?.types })
  const peer = caller.peer({ name: 'app' })
  const names = (await peer.tell('kite.methods')).map(({ name }) => name).filter((name) => !name.startsWith('kite.'))
  const output = async (...args) => (await collect(peer.tell('job', args))).map(({ data }) => data ?? '').join('')
  return { folder, hub, worker, caller, peer, logged, output, names: names.sort() }
}

test('only programs are run, and each file that is passed over is named', async () => {
  const folder = scratchFolder()
  copyFileSync('/bin/echo', join(folder, 'binary'))
  copyFileSync('/bin/echo', join(folder, 'library.so'))
  const { names, logged } = await served({ 'config.json': '{}', 'bare.sh': 'echo hi', 'job.sh': ECHO }, {}, folder)
  expect(names).toEqual(['binary', 'job'])
  expect(logged).toEqual(
    ['bare.sh', 'config.json', 'library.so'].map((file) =>
      expect.stringContaining(`${file}: it is executable, but no`),
    ),
  )
})

test.each([
  'job.sh.bak',
  'job.bak',
  'job.sh~',
  '#job.sh#',
  'job.sh.orig',
  'job.sh.save',
  'job.sh.1',
  'job.sh-e',
  'job.sh.dpkg-old',
  'job copy.sh',
  'job(1).sh',
  'job_BACKUP_123.sh',
  'job.old.mjs',
])('the backup %s is not served', async (file) => {
  const text = file.endsWith('js') ? 'throw new Error("loaded")' : ECHO
  const { names, logged } = await served({ 'backup.sh': ECHO, 'db.save.sh': ECHO, 'job.sh': ECHO, [file]: text })
  expect(names).toEqual(['backup', 'db.save', 'job'])
  expect(logged).toEqual([expect.stringContaining(`${file}: its name is that of a backup`)])
})

test('of a module, only the exported functions are offered', async () => {
  const pool = 'new (class Pool { query() {} })()'
  const { names, logged, peer } = await served({
    'a.mjs': `
      export const pool = ${pool}, store = { drop() {} }, _quiet = ${pool}, VERSION = 1
      export const sql = Object.assign(() => {}, { unsafe() {} })
      export class Row {}
      export const find = (id) => id`,
    'b.cjs': `module.exports = ${pool}`,
    'c.cjs': `module.exports = { pool: ${pool}, count: 0, add() { return ++this.count } }`,
  })
  expect(names).toEqual(['a.find', 'c.add'])
  expect([await peer.tell('c.add'), await peer.tell('c.add')]).toEqual([1, 2])
  expect(logged.map((line) => /export (\S+):/.exec(line)[1])).toEqual([
    'a.Row',
    'a.pool',
    'a.sql',
    'a.store',
    'b',
    'c.pool',
  ])
})

test('input that could pass as an option is refused, and a negative number is not', async () => {
  const { folder, hub, peer } = await served({ 'sort.sh': '#!/bin/sh\nsort "$1"' })
  writeFileSync(join(folder, 'keep.txt'), 'kept')
  for (const input of ['--output=keep.txt', '-okeep.txt', '-', '-1okeep.txt', { toJSON: () => '-okeep.txt' }])
    expect((await failure(collect(peer.tell('sort', [input])))).type).toBe('argumentError')
  expect((await request(hub, '/api/app/sort', { method: 'POST', body: '"-okeep.txt"' })).status).toBe(400)
  expect(readFileSync(join(folder, 'keep.txt'), 'utf8')).toBe('kept')
  const { output } = await served({ 'job.sh': ECHO })
  expect(await Promise.all([-5, '-0.5', -1e21].map((input) => output(input)))).toEqual(['-5', '-0.5', '-1e+21'])
})

test.each([
  ['a function', [{ done() {} }]],
  ['a stream', [{ body: new ReadableStream() }]],
  ['a File', [new File(['a'], 'a.txt')]],
  ['a second argument', ['a', 'b']],
  ['half a character', ['\ud83d']],
])('%s, which a script would not get, is refused', async (_, args) => {
  const { output } = await served({ 'job.sh': ECHO })
  expect((await failure(output(...args))).type).toBe('argumentError')
})

test('a script gets what a class in types is encoded as, and reports long numbers exactly', async () => {
  const User = { is: (value) => 'hash' in value, encode: ({ id }) => id, decode: (id) => ({ id, hash: 'secret' }) }
  const report = `#!/bin/sh\necho ">>> kite.emit('9007199254740993', { id: 9007199254740993 })" >&2`
  const { output, peer } = await served({ 'job.sh': ECHO, 'report.sh': report }, { types: { User } })
  expect(await output({ user: { id: 7, hash: 'secret' } })).toBe('{"user":7}')
  expect((await collect(peer.tell('report')))[0]).toMatchObject({
    event: '9007199254740993',
    data: { id: 9007199254740993n },
  })
})

const AWAIT_GO = 'while [ ! -e go ] && [ -e job.sh ]; do sleep 0.05; done'

test('a script that a one-way message started finishes after its sender has left, and its failure is logged', async () => {
  const script = `#!/bin/sh\ntouch started; ${AWAIT_GO}; head -c 3000000 /dev/zero && touch finished; exit 3`
  const { folder, caller, peer, logged } = await served({ 'job.sh': script })
  peer.send('job')
  await until(() => expect(existsSync(join(folder, 'started'))).toBe(true))
  await caller.close()
  writeFileSync(join(folder, 'go'), '')
  await until(() =>
    expect(logged).toEqual([`job.sh, run by a one-way message, ended with 3 [kite="${caller.id}" method="job"]`]),
  )
  expect(existsSync(join(folder, 'finished'))).toBe(true)
})

test('a drain waits for a script that a one-way message started', async () => {
  const { folder, worker, peer } = await served({ 'job.sh': `#!/bin/sh\ntouch started; ${AWAIT_GO}; touch finished` })
  peer.send('job')
  await until(() => expect(existsSync(join(folder, 'started'))).toBe(true))
  const drained = worker.close({ drain: true })
  writeFileSync(join(folder, 'go'), '')
  await drained
  expect(existsSync(join(folder, 'finished'))).toBe(true)
})

test('one-way messages keep to the limit on scripts at once', async () => {
  const { folder, peer, logged } = await served({ 'job.sh': `#!/bin/sh\ntouch "$1.started"; ${AWAIT_GO}; exit 1` })
  const started = () => readdirSync(folder).filter((file) => file.endsWith('.started')).length
  for (const n of range(34)) peer.send('job', n)
  await until(() => expect(started()).toBe(32))
  for (let n = 0; n < 100; n++) await peer.tell('kite.ping')
  expect(started()).toBe(32)
  writeFileSync(join(folder, 'go'), '')
  await until(() => expect(logged).toHaveLength(34))
})

test('why a mount was lost is logged, and not told to the caller', async () => {
  const legacy = await server({ methods: { hello: () => legacy.close() } }, `unix:${join(scratchFolder(), 'private')}`)
  const { peer, logged } = await served({}, { mount: { legacy: legacy.url } })
  expect(await failure(peer.tell('legacy.hello'))).toMatchObject({
    type: 'disconnect',
    message: 'The service "legacy" cannot be reached',
  })
  expect(logged).toContainEqual(expect.stringContaining('A call to the mount "legacy" failed'))
})
