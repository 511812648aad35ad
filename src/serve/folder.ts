import { readdir } from 'node:fs/promises'
import { parse, resolve } from 'node:path'
import { messageOf } from '../wire/error.js'
import { kindOf } from './file-kind.js'
import { loadModule, type Module } from './module.js'

/** What one file gives. */
type Item = ({ kind: 'module'; name: string } & Module) | { kind: 'program'; name: string; path: string }

interface Folder {
  items: Item[]
  /** A sentence for each file or export that might have been meant to be served, and is not. */
  skipped: string[]
}

/** Reads the files directly in a folder, in the order of their names. Those that start with `.` or `_` are left out. */
export async function readFolder(folder: string): Promise<Folder> {
  const files = await readdir(folder).catch((cause) => {
    throw new Error(`Cannot read the folder to serve: ${messageOf(cause)}`, { cause })
  })
  const { items, skipped }: Folder = { items: [], skipped: [] }
  const skip = (what: string, why: string): unknown => skipped.push(`Not serving ${what}: ${why}`)
  for (const file of files.filter((each) => !/^[._]/.test(each)).sort()) {
    const path = resolve(folder, file)
    const { name } = parse(file)
    const kind = await kindOf(path)
    if (typeof kind === 'object') skip(file, kind.skipped)
    if (typeof kind !== 'string') continue
    if (items.some((item) => item.name === name))
      throw new Error(`Two files in ${folder} would both be served as "${name}". Rename one`)
    items.push(kind === 'module' ? { kind, name, ...(await loadModule(name, path, skip)) } : { kind, name, path })
  }
  return { items, skipped }
}
