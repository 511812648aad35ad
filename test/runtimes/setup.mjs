// Installs the runtimes and tools beside this file, Firefox, the newest Node, and the packed package.
import { execSync } from 'node:child_process'
import { mkdtempSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { installPrograms } from '../../.ci/programs.mjs'
import { pack } from '../support/pack.mjs'
import { installNewestNode } from './newest-node.mjs'

const cwd = fileURLToPath(new URL('.', import.meta.url))
const changed = (path) => statSync(join(cwd, path), { throwIfNoEntry: false })?.mtimeMs ?? 0
const npm = (words) =>
  execSync(`npm ${words} --include=dev --no-audit --no-fund --prefer-offline --loglevel=error`, {
    cwd,
    stdio: 'inherit',
  })

installPrograms(['firefox'])
installNewestNode()
if (changed('node_modules/.package-lock.json') < changed('package-lock.json') - 2000) npm('ci')
const folder = mkdtempSync(join(tmpdir(), 'kitemesh-'))
rmSync(join(cwd, 'node_modules/kitemesh'), { recursive: true, force: true })
npm(`install --no-save --ignore-scripts "${pack(folder)}"`)
rmSync(folder, { recursive: true })
