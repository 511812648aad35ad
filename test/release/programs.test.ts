import { cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { get } from '../support/http.js'
import { collect, gate, range, readyKite } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { ROOT, run, start } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { RELEASE } from '../support/release.js'

describe.skipIf(!RELEASE)("the release's programs, on the current package", () => {
  let folder
  let app

  // A project whose `kitemesh` is this checkout. It finds the other packages one folder up.
  beforeAll(() => {
    folder = mkdtempSync(join(tmpdir(), 'kitemesh-'))
    app = join(folder, 'app')
    mkdirSync(join(app, 'node_modules'), { recursive: true })
    symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'))
    symlinkSync(ROOT, join(app, 'node_modules/kitemesh'))
    writeFileSync(join(app, 'package.json'), '{ "type": "module" }')
    for (const path of ['examples', 'tsconfig.json']) cpSync(join(RELEASE, path), join(app, path), { recursive: true })
    cpSync(join(RELEASE, 'test/fixtures/consumer'), app, { recursive: true })
    const many = range(500).map((n) => `m${n}(x: number, y: { a${n}: string }): ${n}`)
    writeFileSync(join(app, 'many.ts'), `export interface Many {\n${many.join('\n')}\n}`)
    const compilerOptions = {
      noEmit: true,
      strict: true,
      skipLibCheck: true,
      target: 'es2022',
      module: 'nodenext',
      types: [],
    }
    writeFileSync(join(app, 'types.json'), JSON.stringify({ compilerOptions, files: ['types.ts'] }))
  })
  afterAll(() => rmSync(folder, { recursive: true, force: true }))

  const node = (args, env) => run(process.execPath, args, { cwd: app, env })
  const success = (stdout) => ({ code: 0, stdout, stderr: '' })
  const example = (name, env) => node(['--import', 'tsx', `examples/${name}.ts`], env)

  test('find the current build under the name kitemesh', async () => {
    const { stdout } = await node(['-p', "require.resolve('kitemesh')"])
    expect(stdout).toContain(join(ROOT, 'dist'))
  })

  test.each(['examples', 'types.json'])('compile: %s', { timeout: 60_000 }, async (project) => {
    expect(await node([join(ROOT, 'node_modules/typescript/bin/tsc'), '-p', project])).toEqual(success(''))
  })

  test.each([
    ['relay.mjs', '16\n'],
    ['relay.cjs', '16\n'],
    ['entries.mjs', expect.stringMatching(/^$|npm install wrtc/)],
  ])('run: %s', async (file, output) => {
    expect(await node([file])).toEqual(success(output))
  })

  test('run: wrap-socket', async () => {
    expect(await example('wrap-socket')).toEqual(success('the client is told that 4 squared is 16\n'))
  })

  test('run: balanced-workers', async () => {
    const output = /^spread: a b c\nsharded: (.) \1 \1\nbroadcast: 3 answers\nwithout a: b [bc] c\n$/
    expect(await example('balanced-workers')).toEqual(success(expect.stringMatching(output)))
  })

  test.skipIf(lacks('nats-server'))('run: cluster', async () => {
    expect(await example('cluster', { NATS_URL: (await natsServer()).url })).toEqual(success('1\n2\n3\n4\n5\n'))
  })

  test.skipIf(lacks('python3'))('run: jobs', async () => {
    const output = /^(Backed up photos\nReported on 5 files\n){2}$/
    expect(await example('jobs/scheduler')).toEqual(success(expect.stringMatching(output)))
  })

  test("run: the demo's server bundles its page, calls into a tab and is called", async () => {
    const demo = start(process.execPath, ['--import', 'tsx', 'examples/demo/server.ts'], {
      cwd: app,
      env: { PORT: '0' },
    })
    const site = { url: (await demo.printed(/http:\S+/)).replace('http', 'ws') }
    expect(await get(site, '/page.js')).toMatchObject({ status: 200, body: expect.stringContaining('iceServers') })
    const [clock, said] = [gate(), gate()]
    const methods = { viewport: () => ({ width: 3, height: 2 }), clock: clock.open, say: said.open }
    const tab = await readyKite({ url: `${site.url}/mesh`, name: 'tab', methods })
    expect(await said.opened).toBe('Welcome, tab. You tell me that your window is 3 × 2.')
    expect(await clock.opened).toBeInstanceOf(Date)
    const { remote } = tab.peer({ name: 'node' })
    expect([await remote.square(12), await collect(remote.count(2))]).toEqual([144, [1, 2]])
  })
})
