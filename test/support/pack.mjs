import { execSync } from 'node:child_process'
import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const fromRoot = (file) => new URL(`../../${file}`, import.meta.url)

/** Packs a copy of the built package in this folder, so that nothing is rebuilt under other tests. Gives the tarball. */
export function pack(folder) {
  const { scripts: _scripts, ...manifest } = JSON.parse(readFileSync(fromRoot('package.json')))
  for (const file of ['README.md', 'LICENSE', ...manifest.files])
    cpSync(fromRoot(file), join(folder, file), { recursive: true })
  writeFileSync(join(folder, 'package.json'), JSON.stringify(manifest, undefined, 2))
  return join(folder, execSync('npm pack --silent', { cwd: folder, encoding: 'utf8' }).trim())
}
