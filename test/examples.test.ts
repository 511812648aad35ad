import { KiteError } from 'kitemesh'
import { expect, test } from 'vitest'
import { failure, readyKite, router } from './support/mesh.js'
import { natsServer } from './support/nats.js'
import { run, start } from './support/process.js'
import { findProgram, lacks } from './support/programs.mjs'

async function outputOf(example, env) {
  const { code, stdout, stderr } = await run(process.execPath, ['--import', 'tsx', `examples/${example}.ts`], { env })
  expect([code, stderr]).toEqual([0, ''])
  return stdout
}

test('wrap-socket', async () => {
  expect(await outputOf('wrap-socket')).toBe('the client is told that 4 squared is 16\n')
})

test('balanced-workers', async () => {
  expect(await outputOf('balanced-workers')).toMatch(
    /^spread: a b c\nsharded: (.) \1 \1\nbroadcast: 3 answers\nwithout a: b [bc] c\n$/,
  )
})

test.skipIf(lacks('nats-server'))('cluster', async () => {
  expect(await outputOf('cluster', { NATS_URL: (await natsServer()).url })).toBe('1\n2\n3\n4\n5\n')
})

test.skipIf(lacks('python3'))('the Python kite calls and is called through a router', async () => {
  const hub = await router()
  const { port } = new URL(await hub.listen('tcp://127.0.0.1:0'))
  const python = (...args) => [findProgram('python3'), ['examples/python/kite.py', port, ...args]]
  const me = await readyKite({
    url: hub.url,
    name: 'math',
    methods: { fail: () => Promise.reject(new KiteError('no')) },
  })
  const value = { é: [null, true, -1, 300, 2 ** 40, 0.5, 'x'.repeat(70_000)] }
  const echoed = await run(...python('math', 'kite.echo', JSON.stringify([value])))
  expect([echoed.stderr, JSON.parse(echoed.stdout)]).toEqual(['', value])
  expect((await run(...python('math', 'fail', '[]'))).stderr).toContain('RuntimeError: no')

  await start(...python()).printed(/Serving/)
  const { remote } = me.peer({ method: 'shout' })
  expect(await Promise.all(['hi', 'é'.repeat(400_000)].map((text) => remote.shout(text)))).toEqual([
    'HI',
    'É'.repeat(400_000),
  ])
  expect(await failure(remote.shout(1))).toMatchObject({ message: 'Internal error', mayHaveRun: true })
  expect(await failure(remote.whisper())).toMatchObject({ type: 'methodNotFound', mayHaveRun: false })
  expect((await run(...python('python', 'shout', '["to itself"]'))).stdout).toBe('"TO ITSELF"\n')
})

test.skipIf(lacks('python3'))('jobs', async () => {
  const lines = (await outputOf('jobs/scheduler')).trim().split('\n')
  expect(lines.sort()).toEqual(['Backed up photos', 'Backed up photos', 'Reported on 5 files', 'Reported on 5 files'])
})
