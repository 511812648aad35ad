import { open, stat } from 'node:fs/promises'
import { basename, extname } from 'node:path'

/** The names that editors, file managers, merges and people give to the copy of a file. */
const BACKUPS = [
  /[\s~#(]/, // job.sh~, #job.sh#, job copy.sh, job(1).sh
  /[-_.](bak|orig)\d*(\W|$)|\.(backup|old|copy|sync-conflict)\d*(\W|$)/i, // job.sh.bak, job_orig.sh, math.old.js
  /\.(bk|bkp|rej|save|sw[op]|te?mp|new|prev|dist|disabled|rpm[a-z]+)\d*$/i,
  /\.(\d[^.]*|[^.]*[-_,][^.]*)$/, // job.sh.1, job.sh-e, job.sh_old, job.dpkg-dist
  /_(BACKUP|BASE|LOCAL|REMOTE)_\d+/,
]

/** How ELF and Mach-O files start, in hex. */
const BINARY = /^(7f454c46|c[ef]faedfe|cafebabe)/
/** These start in the same way, and are no programs. */
const LIBRARY = /^\.(so|dylib|node|o|class)$/

async function firstBytes(path: string): Promise<Buffer> {
  const file = await open(path)
  const { buffer } = await file.read(Buffer.alloc(4)).finally(() => file.close())
  return buffer
}

/** What a file is served as, or why it is not. Undefined for one that nobody would expect to be served. */
export async function kindOf(path: string): Promise<'module' | 'program' | { skipped: string } | undefined> {
  const info = await stat(path).catch(() => undefined)
  if (!info?.isFile()) return undefined
  const executable = (info.mode & 0o111) !== 0
  const isModule = /^\.[cm]?js$/.test(extname(path))
  if (!executable && !isModule) return undefined
  if (BACKUPS.some((pattern) => pattern.test(basename(path))))
    return { skipped: 'its name is that of a backup or a copy. To serve it, give it a name such as job.sh' }
  const start = await firstBytes(path)
  // The system would hand any other executable file to a shell, and importing a program would run it.
  const isProgram =
    start.toString('latin1').startsWith('#!') || (BINARY.test(start.toString('hex')) && !LIBRARY.test(extname(path)))
  if (executable && isProgram) return 'program'
  if (isModule) return 'module'
  return { skipped: 'it is executable, but no program. Start a script with a #! line, or run chmod -x' }
}
