import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const MAJOR = 26
const FOLDER = fileURLToPath(new URL(`build/node-${MAJOR}`, import.meta.url))
const INSTALLED = join(FOLDER, 'bin/node')

const found = () => process.env.NEWEST_NODE || (existsSync(INSTALLED) && INSTALLED)

/** The path of the newest Node. Where there is none, that of the running one. */
export const newestNode = () => found() || process.execPath

/** Installs conda-forge's build, where there is micromamba. */
export function installNewestNode() {
  if (found() || Number.parseInt(process.versions.node, 10) >= MAJOR) return
  const args = ['create', '--yes', '--quiet', '--prefix', FOLDER, '--override-channels', '--channel', 'conda-forge']
  const { error, status } = spawnSync('micromamba', [...args, `nodejs=${MAJOR}`], { stdio: 'inherit' })
  if (error?.code === 'ENOENT')
    console.error(
      `\n*** NODE ${MAJOR} WILL NOT BE TESTED: ${process.version} takes its place.\n*** Install micromamba, or set NEWEST_NODE to the path of that Node.\n`,
    )
  else if (status !== 0) throw new Error(`micromamba could not install Node ${MAJOR}`, { cause: error })
}
