import { readdir, readFile, stat } from 'node:fs/promises'
import { join, parse, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { isRecord, messageOf } from '../wire/error.js'

type Plugin = (kite: unknown, params: unknown) => unknown

/** What one file gives. */
export type Item =
  | { kind: 'module'; name: string; methods: Record<string, unknown>; plugin: Plugin | undefined }
  | { kind: 'script'; name: string; path: string }

async function loadModule(name: string, path: string): Promise<Item> {
  let loaded: Record<string, unknown>
  try {
    loaded = await import(pathToFileURL(path).href)
  } catch (cause) {
    throw new Error(`Cannot load ${path}: ${messageOf(cause)}`, { cause })
  }
  const { default: main, 'module.exports': _commonjs, ...named } = loaded
  // An exported object is offered as it is, so that its methods keep their `this`.
  const { plugin = isRecord(main) ? main.plugin : undefined, ...rest } = named
  const methods = {
    ...Object.fromEntries(Object.entries(rest).map(([key, value]) => [`${name}.${key}`, value])),
    [name]: main,
  }
  return { kind: 'module', name, methods, plugin: typeof plugin === 'function' ? (plugin as Plugin) : undefined }
}

/** Reads the files directly in a folder, in the order of their names. Those that start with `.` or `_` are left out. */
export async function readFolder(folder: string): Promise<Item[]> {
  const files = await readdir(folder).catch((cause) => {
    throw new Error(`Cannot read the folder to serve: ${messageOf(cause)}`, { cause })
  })
  const items: Item[] = []
  for (const file of files.filter((each) => !/^[._]/.test(each)).sort()) {
    const path = resolve(join(folder, file))
    const { name, ext } = parse(file)
    const info = await stat(path).catch(() => undefined)
    if (!info?.isFile()) continue
    const executable = (info.mode & 0o111) !== 0
    // Importing a program would run it.
    const isModule = /^\.[cm]?js$/.test(ext) && !(executable && (await readFile(path, 'latin1')).startsWith('#!'))
    if (!isModule && !executable) continue
    if (items.some((item) => item.name === name))
      throw new Error(`Two files in ${folder} would both be served as "${name}". Rename one`)
    items.push(isModule ? await loadModule(name, path) : { kind: 'script', name, path })
  }
  return items
}
