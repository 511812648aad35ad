// Builds a small internet with homes behind NATs. It has a network namespace of its own: ICE in the other tests would
// pick its addresses, and their channels would fall silent when those are gone.
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { scratchFolder, start } from './process.js'
import { findProgram } from './programs.mjs'

export const PUBLIC = '10.200.0.1'

const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` }
const enter = (pid) => ['-t', String(pid), '-n']

const sh = (pid, script) => execFileSync('nsenter', [...enter(pid), 'sh', '-ec', script], { env })
const nodeIn = (pid) => (code) => start('nsenter', [...enter(pid), process.execPath, '--input-type=module', '-e', code])

async function namespace() {
  const holder = start('unshare', ['-n', 'sh', '-c', 'ip link set lo up; echo made; exec sleep 600'], { env })
  await holder.printed(/made/)
  return holder.child.pid
}

/** `node` starts Node at the public address, where a STUN and TURN server is running. */
export async function internet() {
  const net = await namespace()
  sh(net, `ip link add net type bridge; ip addr add ${PUBLIC}/24 dev net; ip link set net up`)
  // TURN also sends to the homes' private addresses. As on the real internet, that must be lost and not fail at once.
  sh(net, 'ip route add default dev net')
  await coturn(net)
  return { node: nodeIn(net), home: (n, random) => home(net, n, random) }
}

/** Home number `n`. Its NAT keeps a socket's port, or with `random` picks one for each destination. Gives what starts Node there. */
async function home(net, n, random) {
  const [nat, host, port] = [await namespace(), await namespace(), `home${n}`]
  sh(net, `ip link add ${port} type veth peer name wan netns ${nat}; ip link set ${port} master net up`)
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
  return nodeIn(host)
}

async function coturn(net) {
  const folder = scratchFolder()
  const flags = `-n --no-cli --no-tls --no-dtls -m 1 -L ${PUBLIC} -E ${PUBLIC} -a -r test -u ada@home:op/en%+= -l stdout`
  const files = ['--pidfile', join(folder, 'pid'), '-b', join(folder, 'db')]
  const server = start('nsenter', [...enter(net), findProgram('turnserver'), ...flags.split(' '), ...files])
  await server.printed(/Total General servers|SQLite DB/)
}
