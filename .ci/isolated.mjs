// Runs a Node script in a network namespace of its own, where the system allows that, and otherwise as it is.
// ICE sends on every interface. The namespace has a veth pair because Chromium needs a default route.
import { spawnSync } from 'node:child_process'

const SET_UP = `PATH=$PATH:/usr/sbin:/sbin; ip link set lo up; ip link add v0 type veth peer name v1
ip addr add 10.99.0.1/24 dev v0; ip link set v0 up; ip link set v1 up; ip route add default dev v0
KITEMESH_ISOLATED=1 exec "$@"`

const isolate = (...command) => ['unshare', ['-rn', 'sh', '-ec', SET_UP, '_', ...command]]
const [program, ...args] = [process.execPath, ...process.argv.slice(2)]
const possible = spawnSync(...isolate('true')).status === 0
if (!possible) console.error('No network namespace can be made here, so WebRTC is held to loopback candidates.')
process.exit(spawnSync(...(possible ? isolate(program, ...args) : [program, args]), { stdio: 'inherit' }).status ?? 1)
