// Tells whether dist/ and build/lib are a whole build of the present sources. It goes by content, as a checkout changes file times.
import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const STAMP = 'build/dist.stamp'
const SOURCES = ['src', 'transports', '.ci/build.mjs', 'package.json', 'package-lock.json', 'tsconfig.json']

const BUILT = ['dist', 'build/lib']

const filesOf = (path) =>
  statSync(path).isDirectory()
    ? readdirSync(path)
        .sort()
        .flatMap((name) => filesOf(join(path, name)))
    : [path]

export function fingerprint(paths = SOURCES) {
  const hash = createHash('sha256')
  for (const file of paths.flatMap(filesOf)) hash.update(`${file}\0`).update(readFileSync(file))
  return hash.digest('hex')
}

const stampFor = (sources) => `${sources} ${fingerprint(BUILT)}`

/** `sources` is the fingerprint from before the build, so that an edit during it is not missed. */
export function markFresh(sources) {
  mkdirSync('build', { recursive: true })
  writeFileSync(STAMP, stampFor(sources))
}

export const isFresh = () =>
  [...BUILT, STAMP].every(existsSync) && readFileSync(STAMP, 'utf8') === stampFor(fingerprint())
