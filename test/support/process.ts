import { spawn } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { closeAfter } from './leaks.js'
import { until } from './mesh.js'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))

/** Starts a program, which is killed after the test if it still runs. */
export function start(command, args, options = {}) {
  const child = spawn(command, args, { cwd: ROOT, ...options, env: { ...process.env, ...options.env } })
  const exited = new Promise((resolve) => child.on('close', (code, signal) => resolve(code ?? signal)))
  const running = {
    child,
    exited,
    stdout: '',
    stderr: '',
    /** Waits for output that matches, and gives the match. */
    async printed(pattern, timeout = 20_000) {
      return until(() => {
        const match = pattern.exec(running.stdout + running.stderr)
        if (!match) throw new Error(`Expected ${pattern} in:\n${running.stdout}${running.stderr}`)
        return match[1] ?? match[0]
      }, timeout)
    },
    async close(signal = 'SIGKILL') {
      child.kill(signal)
      return exited
    },
  }
  for (const name of ['stdout', 'stderr'])
    child[name]?.on('data', (chunk) => {
      running[name] += chunk
    })
  return closeAfter(running)
}

/** Runs a program to its end. */
export async function run(command, args, options) {
  const running = start(command, args, options)
  const code = await running.exited
  return { code, stdout: running.stdout, stderr: running.stderr }
}

const moduleArgs = (code, flags) => [...flags, '--input-type=module', '-e', code]

/** Starts Node on a module's text, in which `kitemesh` is the built package. */
export const startScript = (code, flags = [], options = {}) => start(process.execPath, moduleArgs(code, flags), options)

export const runScript = (code, flags = [], options = {}) => run(process.execPath, moduleArgs(code, flags), options)

export async function routerProcess(port = 0, options = {}) {
  const running = startScript(`
    import { Router } from 'kitemesh'
    console.log(await new Router(${JSON.stringify(options)}).listen(${port}))`)
  running.url = await running.printed(/ws:\S+/)
  running.port = Number(new URL(running.url).port)
  return running
}

export function scratchFolder() {
  const path = mkdtempSync(join(tmpdir(), 'kitemesh-'))
  closeAfter({ close: () => rmSync(path, { recursive: true, force: true }) })
  return path
}
