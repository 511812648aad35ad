import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { method } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { readyKite, router } from '../support/mesh.js'
import { ROOT, run, scratchFolder } from '../support/process.js'
import { bundle, env, expectRole, HERE, meshUrl, program, tool } from './rig.js'

describe.each([
  ['esm', 'one.mjs'],
  ['cjs', 'one.cjs'],
])('bundled to one file by esbuild, as %s', (format, file) => {
  test.each(['server', 'router'])('a %s runs with no node_modules', async (role) => {
    const cwd = scratchFolder()
    await expectRole(
      role,
      [process.execPath, await bundle('roles.mjs', join(cwd, file), { platform: 'node', format })],
      { cwd },
    )
  })

  test.each(['wrtc', 'node-datachannel'])('WebRTC runs with nothing beside it but %s', async (engine) => {
    const cwd = scratchFolder()
    mkdirSync(join(cwd, 'node_modules'))
    symlinkSync(join(ROOT, 'node_modules', engine), join(cwd, 'node_modules', engine), 'junction')
    await bundle('upgrade.mjs', join(cwd, file), { platform: 'node', format, external: [engine] })
    const confined = { NODE_OPTIONS: `--import=${new URL('../support/confine-helper.mjs', import.meta.url)}` }
    expect(await run(process.execPath, [join(ROOT, '.ci/isolated.mjs'), file], { cwd, env: confined })).toMatchObject({
      code: 0,
      stdout: 'webrtc pong\n',
    })
  })
})

test('bundled by Bun, a router runs on Node', async () => {
  const cwd = scratchFolder()
  expect(
    await run(tool('bun'), ['build', program('roles.mjs'), '--target=node', '--outfile=one.mjs'], { cwd, env }),
  ).toMatchObject({ code: 0 })
  await expectRole('router', [process.execPath, 'one.mjs'], { cwd })
})

test.each(['node', 'jsdom'])('Jest loads it with its default settings, in the environment %s', async (environment) => {
  const { code, stderr } = await run(tool('jest'), ['--env', environment, '--testMatch', '**/jest.test.cjs'], {
    cwd: HERE,
    env: { ...env, MESH: await meshUrl() },
  })
  expect([code, stderr]).toEqual([0, expect.stringContaining('2 passed')])
})

/** Compiles files of programs/ with the tools' own TypeScript, into a folder where it finds their packages. */
const compile = (...files) =>
  run(
    tool('tsc'),
    [
      '--strict',
      '--skipLibCheck',
      '--target',
      'es2022',
      '--module',
      'nodenext',
      '--rootDir',
      '.',
      '--outDir',
      'build',
      ...files,
    ],
    { cwd: HERE },
  )

test('attach takes the servers of Hono and Fastify, and leaves their pages alone', async () => {
  expect(await compile('programs/frameworks.ts')).toMatchObject({ code: 0, stdout: '' })
  expect(await run(tool('node'), ['build/programs/frameworks.js'], { cwd: HERE })).toEqual({
    code: 0,
    stdout: 'pong hono\npong fastify\n',
    stderr: '',
  })
})

test('a client generated from our OpenAPI compiles for right calls only, and runs', async () => {
  const Tag = z.object({ label: z.string() }).meta({ id: 'Tag' })
  const Tree = z.object({
    name: z.string(),
    get children() {
      return z.array(Tree)
    },
  })
  const Article = z.object({ id: z.string(), title: z.string(), tags: z.array(Tag), due: z.date().optional() })
  const params = (...schemas) => schemas.map((schema, at) => ({ name: `p${at}`, schema }))
  const methods = {
    repeat: method({ params: params(z.string(), z.number().optional()), returns: z.string() }, (_, text, times = 2) =>
      text.repeat(times),
    ),
    size: method({ params: params(Tree), returns: z.number() }, (_, tree) => tree.children.length),
    count: method({ params: params(z.number()) }, async function* (_, to) {
      for (let n = 1; n <= to; n++) yield n
    }),
    update: method({ params: params(Article), returns: Article }, (_, article) => article),
    read: method(
      { params: params(z.object({ id: z.string(), lang: z.string() })), returns: z.string() },
      (_, { id, lang }) => id + lang,
    ),
    create: (fields) => fields,
    delete: ({ id, why }) => ({ id, why }),
  }
  const { url } = await router({ gateway: { resources: { article: { kite: 'blog' } } } })
  const base = url.replace('ws', 'http')
  await readyKite({ url, name: 'blog', methods })
  mkdirSync(join(HERE, 'build'), { recursive: true })
  writeFileSync(join(HERE, 'build/openapi.json'), await (await fetch(`${base}/api/openapi.json`)).text())
  expect(
    await run(tool('openapi-typescript'), ['build/openapi.json', '-o', 'build/api.d.ts'], { cwd: HERE, env }),
  ).toMatchObject({ code: 0 })
  expect(await compile('programs/generated-client.ts')).toMatchObject({ code: 0, stdout: '' })
  const { stdout, stderr } = await run(process.execPath, ['build/programs/generated-client.js', base], { cwd: HERE })
  expect([stderr, JSON.parse(stdout)]).toEqual([
    '',
    [
      'ABAB',
      'ababab',
      1,
      'new',
      '7de',
      { any: 1 },
      { id: '7', why: 'old' },
      'data: 1\n\ndata: 2\n\nevent: end\ndata: null\n\n',
    ],
  ])
})
