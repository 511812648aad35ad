/** One end of a simulated socket. What it sends arrives in order, at its host's `rate` in bytes a millisecond, and after its `delay`. */
class End {
  name = 'simulated'
  state = 'open'
  other
  #socket
  #receiver
  #inbox = []
  #lastArrival = 0
  #freeAt = 0

  constructor(socket) {
    this.#socket = socket
  }

  get #host() {
    return this === this.#socket.client ? this.#socket.host : this.#socket.to
  }

  start(receiver) {
    this.#receiver = receiver
    if (this.#inbox.length) this.#socket.clock.after(0, () => this.#flush())
  }

  send(message) {
    if (this.state !== 'open') return false
    const copy = typeof message === 'string' ? message : Buffer.from(message)
    // A host that has forgotten the socket answers with a reset.
    if (this.#socket.path === 'reset')
      this.#socket.clock.after(2 * this.#socket.delay, () => this.end(new Error('ECONNRESET')))
    else this.#travel(() => this.other.#take(copy), copy.length)
    return true
  }

  close(fault) {
    if (this.state !== 'open') return
    this.state = 'closing'
    this.#travel(() => this.other.end())
    this.#socket.clock.after(fault === 'dead' ? 0 : 2 * this.#socket.delay, () => this.end())
  }

  /** This end learns that the socket is gone. */
  end(error) {
    if (this.state === 'closed') return
    this.state = 'closed'
    this.#socket.ended(this)
    this.#inbox.push({ error })
    this.#flush()
  }

  #travel(arrive, size = 0) {
    const socket = this.#socket
    if (socket.unsent) return void socket.unsent.push(() => this.#travel(arrive, size))
    const land = () => {
      if (socket.clock.now < socket.stalledUntil) socket.clock.after(socket.stalledUntil - socket.clock.now, land)
      else if (socket.path === 'whole') this.#flying.shift()()
    }
    this.#freeAt = Math.max(this.#freeAt, socket.clock.now, socket.opensAt) + size / (socket.host.rate ?? Infinity)
    this.#lastArrival = Math.max(this.#lastArrival, this.#freeAt + socket.delay)
    this.#flying.push(arrive)
    socket.clock.after(this.#lastArrival - socket.clock.now, land)
  }

  #flying = []

  #take(message) {
    if (this.state !== 'open') return
    this.#inbox.push(message)
    this.#flush()
  }

  #flush() {
    if (this.#receiver) this.#socket.clock.deliver(this.#host, () => this.#read())
  }

  #read() {
    while (this.#inbox.length) {
      const next = this.#inbox.shift()
      if (next.length === undefined) this.#receiver.close(next.error)
      else this.#receiver.message(next)
    }
  }
}

class Socket {
  /** `lost`: nothing passes. `reset`: nor does it, but a sender finds out. */
  path = 'whole'
  stalledUntil = 0
  /** What was sent while the dial waited for its turn. */
  unsent = []
  onClientEnd

  constructor(network, host, url) {
    Object.assign(this, { network, host, url, clock: network.clock })
    this.client = new End(this)
    this.server = new End(this)
    this.client.other = this.server
    this.server.other = this.client
  }

  get delay() {
    return this.host.delay
  }

  connect(arrive) {
    const { unsent } = this
    this.unsent = undefined
    // TCP's handshake, and WebSocket's.
    this.opensAt = this.clock.now + 3 * this.delay
    this.clock.after(this.opensAt - this.clock.now, arrive)
    for (const send of unsent) send()
  }

  ended(end) {
    if (end === this.client) {
      this.onClientEnd?.()
      this.network.dialEnded(this)
    }
    if (this.client.state === 'closed' && this.server.state === 'closed') this.network.sockets.delete(this)
  }

  /** Breaks the path, and tells the ends that are named. */
  cut(told, path = 'lost') {
    this.path = path
    for (const side of told) this.clock.after(this.delay, () => this[side].end(new Error('ECONNRESET')))
  }
}

/** Hosts, the sockets between them, and a balancer that knows nothing of health: it passes over only a closed port. */
export class Network {
  sockets = new Set()
  /** What listens, by name. */
  #ports = new Map()
  /** Dials that have been neither answered nor given up, oldest first. */
  #dials = new Set()
  #turn = 0

  constructor(clock) {
    this.clock = clock
  }

  /**
   * The `sim://` transport of one process. While `host.offline` is set, it reaches nothing. With `host.serialDials` it dials
   * as a browser does: one socket at a time to an address. `host.hangs()` says whether a dial is never answered.
   */
  transport(host) {
    return {
      listen: (url, { accept }) => {
        const port = { host, accept }
        this.#ports.set(url, port)
        return { url, close: () => this.#ports.get(url) === port && this.#ports.delete(url) }
      },
      dial: (url) => {
        const socket = new Socket(this, host, url)
        const waits = host.serialDials && this.#oldestDial(socket)
        this.sockets.add(socket)
        this.#dials.add(socket)
        if (!waits) socket.connect(() => this.#arrive(socket))
        return socket.client
      },
    }
  }

  socketsOf(host) {
    return [...this.sockets].filter((socket) => socket.path === 'whole' && (socket.host === host || socket.to === host))
  }

  dialEnded(socket) {
    const next = this.#dials.delete(socket) && this.#oldestDial(socket)
    if (next?.unsent) next.connect(() => this.#arrive(next))
  }

  #oldestDial({ host, url }) {
    return [...this.#dials].find((dial) => dial.host === host && dial.url === url)
  }

  #arrive(socket) {
    const { url } = socket
    const open = [...this.#ports].filter(
      ([name, { host }]) => !host.offline && (name === url || url === 'sim://balancer'),
    )
    const [name, port] = open[this.#turn++ % open.length] ?? []
    if (!port || socket.host.offline || socket.path !== 'whole') return socket.cut(['client', 'server'])
    if (socket.host.hangs?.()) return socket.cut(['server'])
    socket.to = port.host
    socket.host.dialled?.(port.host)
    // The kernel accepts for a frozen process.
    this.clock.deliver(port.host, () => {
      if (this.#ports.get(name) !== port || port.host.offline) return socket.cut(['client', 'server'])
      this.dialEnded(socket)
      port.accept(socket.server)
    })
  }
}
