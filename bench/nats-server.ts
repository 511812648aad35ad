import { spawn } from 'node:child_process'
import { dataFolder } from './data-folder.js'

/** Starts a nats-server with JetStream on loopback, which ends with this process. */
export function startNats(): Promise<{ url: string; pid: number }> {
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` }
  // Before its folder is removed.
  process.on('exit', () => server.kill('SIGKILL'))
  const flags = ['-a', '127.0.0.1', '-p', '-1', '-js', '-sd', dataFolder()]
  const server = spawn(process.env.NATS_SERVER ?? 'nats-server', flags, { env })
  return new Promise((resolve, reject) => {
    server.on('error', () => reject(new Error('nats-server is not installed. Install it, or leave it out with --only')))
    server.stderr.on('data', (text) => {
      const address = /client connections on (\S+)/.exec(String(text))?.[1]
      if (address) resolve({ url: `nats://${address}`, pid: server.pid as number })
    })
  })
}
