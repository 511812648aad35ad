import { spawn } from 'node:child_process'

/** Starts a nats-server on loopback, which ends with this process. */
export function startNats(): Promise<{ url: string; pid: number }> {
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` }
  const server = spawn(process.env.NATS_SERVER ?? 'nats-server', ['-a', '127.0.0.1', '-p', '-1'], { env })
  process.on('exit', () => server.kill())
  return new Promise((resolve, reject) => {
    server.on('error', () => reject(new Error('nats-server is not installed. Install it, or leave it out with --only')))
    server.stderr.on('data', (text) => {
      const address = /client connections on (\S+)/.exec(String(text))?.[1]
      if (address) resolve({ url: `nats://${address}`, pid: server.pid as number })
    })
  })
}
