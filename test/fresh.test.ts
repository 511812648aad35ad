import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { expect, test } from 'vitest'
import { ROOT, runScript, scratchFolder } from './support/process.js'

const INPUTS = ['src/a.ts', 'transports/b.ts', '.ci/build.mjs', 'package.json', 'package-lock.json', 'tsconfig.json']

test('a build is fresh until a source or its output changes', async () => {
  const cwd = scratchFolder()
  const write = (file, text) => {
    mkdirSync(dirname(join(cwd, file)), { recursive: true })
    writeFileSync(join(cwd, file), text)
  }
  const module = pathToFileURL(join(ROOT, '.ci/fresh.mjs'))
  const ask = async (code) =>
    (await runScript(`import * as f from '${module}'; console.log(${code})`, [], { cwd })).stdout.trim()
  for (const file of [...INPUTS, 'dist/a.js', 'dist/b.js', 'build/lib/a.js']) write(file, '{}')
  expect(await ask('f.isFresh(), f.markFresh(f.fingerprint()) ?? f.isFresh()')).toBe('false true')
  write('src/a.ts', '{ }')
  expect(await ask('f.isFresh()')).toBe('false')
  write('src/a.ts', '{}')
  expect(await ask('f.isFresh()')).toBe('true')
  rmSync(join(cwd, 'dist/b.js'))
  expect(await ask('f.isFresh()')).toBe('false')
})
