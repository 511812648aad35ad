import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { scratchFolder, start } from './process.js'
import { findProgram } from './programs.mjs'

export async function natsServer(config = '', port = -1) {
  const file = join(scratchFolder(), 'nats.conf')
  writeFileSync(file, config)
  const running = start(findProgram('nats-server'), ['-a', '127.0.0.1', '-p', String(port), '-c', file])
  running.port = Number(await running.printed(/client connections on 127\.0\.0\.1:(\d+)/))
  running.url = `nats://127.0.0.1:${running.port}`
  await running.printed(/Server is ready/)
  return running
}
