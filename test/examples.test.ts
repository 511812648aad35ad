import { expect, test } from 'vitest'
import { natsServer } from './support/nats.js'
import { run } from './support/process.js'
import { lacks } from './support/programs.mjs'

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

test.skipIf(lacks('python3'))('jobs', async () => {
  const lines = (await outputOf('jobs/scheduler')).trim().split('\n')
  expect(lines.sort()).toEqual(['Backed up photos', 'Backed up photos', 'Reported on 5 files', 'Reported on 5 files'])
})
