import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'

/** The system programs that some suites need. A setting, where there is one, gives the path. */
export const PROGRAMS = {
  chromium: { debian: 'chromium', setting: 'CHROMIUM', also: ['chromium-browser', 'google-chrome'] },
  'nats-server': { debian: 'nats-server', setting: 'NATS_SERVER' },
  firefox: { debian: 'firefox-esr', setting: 'FIREFOX', also: ['firefox-esr'] },
  curl: { debian: 'curl' },
  python3: { debian: 'python3' },
  ps: { debian: 'procps' },
  ip: { debian: 'iproute2' },
  nft: { debian: 'nftables' },
  turnserver: { debian: 'coturn' },
  openssl: { debian: 'openssl' },
}

export function findProgram(name) {
  const { setting, also = [] } = PROGRAMS[name]
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/sbin']
  const candidates = [name, ...also].flatMap((each) => folders.map((folder) => join(folder, each)))
  return [setting && process.env[setting], ...candidates].find((path) => path && existsSync(path))
}

/** Whether to skip a suite for want of a program. With CI set it runs, and fails. */
export function lacks(name) {
  if (findProgram(name) || process.env.CI) return false
  console.warn(`SKIPPING a suite: ${name} is not installed`)
  return true
}
