// Builds, inside the network namespace of the WebRTC tests, a small internet with homes behind NATs.
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { closeAfter } from './leaks.js'
import { scratchFolder, start } from './process.js'
import { findProgram } from './programs.mjs'

export const PUBLIC = '10.200.0.1'

const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` }
const enter = (pid) => (pid ? ['nsenter', '-t', String(pid), '-n'] : [])

function sh(pid, script) {
  const [program, ...args] = [...enter(pid), 'sh', '-ec', script]
  execFileSync(program, args, { env })
}

async function namespace() {
  const holder = start('unshare', ['-n', 'sh', '-c', 'ip link set lo up; echo made; exec sleep 600'], { env })
  await holder.printed(/made/)
  return holder.child.pid
}

export function internet() {
  sh(0, `ip link add net type bridge; ip addr add ${PUBLIC}/24 dev net; ip link set net up`)
  closeAfter({ close: () => sh(0, 'ip link del net') })
}

let made = 0

/** Home number `n`. Its NAT keeps a socket's port, or with `random` picks one for each destination. Gives what starts Node there. */
export async function home(n, random) {
  const [nat, host, port] = [await namespace(), await namespace(), `home${made++}`]
  sh(0, `ip link add ${port} type veth peer name wan netns ${nat}; ip link set ${port} master net up`)
  sh(
    nat,
    `ip addr add 10.200.0.${n + 1}/24 dev wan; ip link set wan up
    ip link add lan type veth peer name eth netns ${host}; ip addr add 192.168.${n}.1/24 dev lan; ip link set lan up
    echo 1 > /proc/sys/net/ipv4/ip_forward
    nft 'table ip home {
      chain out { type nat hook postrouting priority 100; oifname wan masquerade ${random ? 'fully-random' : ''}; }
      chain in { type filter hook input priority 0; iifname wan drop; }
    }'`,
  )
  sh(host, `ip addr add 192.168.${n}.2/24 dev eth; ip link set eth up; ip route add default via 192.168.${n}.1`)
  const [program, ...args] = enter(host)
  return (code) => start(program, [...args, process.execPath, '--input-type=module', '-e', code])
}

export async function coturn() {
  const folder = scratchFolder()
  const flags = `-n --no-cli --no-tls --no-dtls -m 1 -L ${PUBLIC} -E ${PUBLIC} -a -r test -u ada@home:op/en%+= -l stdout`
  const files = ['--pidfile', join(folder, 'pid'), '-b', join(folder, 'db')]
  await start(findProgram('turnserver'), [...flags.split(' '), ...files]).printed(/Total General servers|SQLite DB/)
}
