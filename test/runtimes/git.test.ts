import { cpSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { ROOT, run, scratchFolder } from '../support/process.js'

async function sh(cwd, command, ...args) {
  const { code, stdout, stderr } = await run(command, args, { cwd })
  expect(code, stderr).toBe(0)
  return stdout
}

test('it installs from a git URL, and so builds itself', { timeout: 400_000 }, async () => {
  const [copy, app] = [scratchFolder(), scratchFolder()]
  const files = (await sh(ROOT, 'git', 'ls-files', '--cached', '--others', '--exclude-standard')).trim().split('\n')
  const gone = (await sh(ROOT, 'git', 'ls-files', '--deleted')).split('\n')
  for (const file of files) if (!gone.includes(file)) cpSync(join(ROOT, file), join(copy, file))
  await sh(copy, 'git', 'init', '-q')
  await sh(copy, 'git', 'add', '.')
  await sh(copy, 'git', '-c', 'user.name=test', '-c', 'user.email=test@localhost', 'commit', '-qm', 'test')
  writeFileSync(join(app, 'package.json'), '{ "type": "module" }')
  cpSync(join(ROOT, 'test/fixtures/consumer'), app, { recursive: true })
  await sh(app, 'npm', 'install', '--omit=optional', '--prefer-offline', '--no-audit', `git+file://${copy}`)
  for (const file of ['relay.mjs', 'relay.cjs']) expect(await sh(app, process.execPath, file)).toBe('16\n')
  expect(await sh(app, join(app, 'node_modules/.bin/kitemesh'), '--help')).toContain('router')
})
