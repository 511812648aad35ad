import { mkdirSync, mkdtempSync, rmSync } from 'node:fs'
import { resolve } from 'node:path'

/**
 * An empty folder for a store's files, which goes when this process ends. It is within the project, as the system's
 * temporary folder may be in memory, where a sync costs nothing.
 */
export function dataFolder(): string {
  mkdirSync('build', { recursive: true })
  const folder = mkdtempSync(resolve('build/data-'))
  process.on('exit', () => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }))
  return folder
}
