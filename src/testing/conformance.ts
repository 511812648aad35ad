import { type Link, MAX_LINK_MESSAGE } from '../link/link.js'
import type { DialOptions, Transport } from '../link/transport.js'
import { toBytes } from '../util/bytes.js'
import { after, noop } from '../util/time.js'

/** Two ends of one link that have not been started. The second may come once the first has been. */
export interface LinkPair {
  /** The two ends. */
  links: readonly [Link, Link | Promise<Link>]
  /** Makes the first end die without a goodbye. Default: its `close('dead')`. */
  kill?(): unknown
  /** Frees whatever the pair needed, such as a server. */
  dispose?(): unknown
}

/** One check. `run` rejects, saying what went wrong, if the link fails it. */
export interface ConformanceCase {
  /** What the link must do. */
  name: string
  /** Runs the check on a fresh pair. */
  run(): Promise<void>
}

const PATIENCE = 20_000
/** A link that takes this much in one go, and never says that it is full, has no backpressure. */
const MOST_UNSENT = 64 * 1024 * 1024

/** One end, recording all that its link reports. */
class Probe {
  readonly messages: Uint8Array[] = []
  readonly faults: string[] = []
  drains = 0
  closes = 0
  #calling = false
  #wake = noop

  constructor(readonly link: Link) {
    const report = (what: string, record: () => void): void => {
      if (this.#calling) this.faults.push(`${what} was reported from within a call to the link`)
      if (this.closes) this.faults.push(`${what} was reported after close`)
      record()
      this.#wake()
    }
    this.#call(() =>
      link.start({
        message: (message) => report('message', () => this.messages.push(toBytes(message))),
        drain: () => report('drain', () => this.drains++),
        close: () => report('close', () => this.closes++),
      }),
    )
  }

  send(message: Uint8Array | string): boolean {
    return this.#call(() => this.link.send(message))
  }

  close(): void {
    this.#call(() => this.link.close())
  }

  until(what: string, holds: () => unknown): Promise<void> {
    return new Promise((resolve, reject) => {
      const timer = after(PATIENCE, () => reject(new Error(`Waited in vain for ${what}`)))
      this.#wake = () => {
        if (!holds()) return
        clearTimeout(timer)
        resolve()
      }
      this.#wake()
    })
  }

  /** Waits for exactly these messages. */
  async expect(sent: (Uint8Array | string)[]): Promise<void> {
    await this.until(`${sent.length} messages`, () => this.closes || this.messages.length >= sent.length)
    const got = this.messages.splice(0)
    if (got.length !== sent.length) throw new Error(`${sent.length} messages were sent, and ${got.length} arrived`)
    for (const [at, bytes] of sent.map(toBytes).entries()) {
      const other = got[at] as Uint8Array
      if (other.length !== bytes.length || bytes.some((byte, i) => byte !== other[i]))
        throw new Error(`Message ${at} arrived changed, or out of order`)
    }
  }

  #call<Result>(run: () => Result): Result {
    this.#calling = true
    try {
      return run()
    } finally {
      this.#calling = false
    }
  }
}

const filled = (size: number, seed: number): Uint8Array =>
  new Uint8Array(size).map((_, at) => at * 7 + (at >> 8) + seed)

async function carry(from: Probe, to: Probe, messages: (Uint8Array | string)[]): Promise<void> {
  for (const message of messages) from.send(message)
  await to.expect(messages)
}

async function bothWays(first: Probe, second: Probe, messages: (Uint8Array | string)[]): Promise<void> {
  await Promise.all([carry(first, second, messages), carry(second, first, messages)])
}

async function closesInOrder(closer: Probe, other: Probe): Promise<void> {
  await bothWays(closer, other, ['open'])
  const last = Array.from({ length: 20 }, (_, n) => filled(50_000, n))
  const arrived = carry(closer, other, last)
  closer.close()
  closer.close()
  closer.send('too late')
  await arrived
  await Promise.all([closer, other].map((end) => end.until('close', () => end.closes)))
  other.send('too late')
  await other.expect([])
}

const CHECKS: Record<string, (first: Probe, second: Probe, pair: LinkPair) => Promise<void>> = {
  'keeps the order of messages, in both directions': (first, second) =>
    bothWays(
      first,
      second,
      Array.from({ length: 2000 }, (_, n) => filled(1 + (n % 300), n)),
    ),

  'carries text, and empty messages': (first, second) =>
    bothWays(first, second, ['{"ünï":"😀\\n"}', new Uint8Array(0), '', filled(1, 0), new Uint8Array(0)]),

  'carries large messages': (first, second) =>
    bothWays(first, second, [filled(MAX_LINK_MESSAGE - 1024, 1), filled(3, 2), filled(262_145, 3)]),

  'sends only the bytes of a view': (first, second) => bothWays(first, second, [filled(100, 0).subarray(10, 20)]),

  async 'says when it is full, drains, and loses nothing'(first, second) {
    await bothWays(first, second, ['open'])
    const block = filled(65_536, 0)
    for (const _round of [1, 2]) {
      const { drains } = first
      const sent = [block]
      while (first.send(block))
        if (sent.push(block) * block.length > MOST_UNSENT) throw new Error('send() never returned false')
      await Promise.all([first.until('drain', () => first.drains > drains), second.expect(sent)])
    }
  },

  'closes from the first end, after what was sent': (first, second) => closesInOrder(first, second),

  'closes from the second end, after what was sent': (first, second) => closesInOrder(second, first),

  async 'reports an abrupt death'(first, second, { kill = () => first.link.close('dead') }) {
    await bothWays(first, second, ['open'])
    await kill()
    await second.until('close', () => second.closes)
  },
}

/** The checks that every transport passes, for any test runner. `connect` makes a fresh pair for each. */
export function conformance(connect: () => LinkPair | Promise<LinkPair>): ConformanceCase[] {
  return Object.entries(CHECKS).map(([name, check]) => ({
    name,
    async run() {
      const pair = await connect()
      const probes = [new Probe(pair.links[0]), new Probe(await pair.links[1])] as const
      try {
        await check(...probes, pair)
        const [fault] = probes.flatMap(({ faults }) => faults)
        if (fault) throw new Error(fault)
      } finally {
        for (const { link } of probes) link.close('dead')
        await pair.dispose?.()
      }
    },
  }))
}

/** Makes a pair with a transport's own `listen` and `dial`. The dialling end is the first. */
export async function transportPair(transport: Transport, url: string, options: DialOptions = {}): Promise<LinkPair> {
  if (!transport.listen || !transport.dial) throw new TypeError('The transport needs both listen and dial')
  let accept: (link: Link) => void = noop
  const accepted = new Promise<Link>((resolve) => {
    accept = resolve
  })
  const listening = await transport.listen(url, { ...options, accept })
  const dispose = async (): Promise<void> => {
    await listening.close()
    listening.destroy?.()
  }
  // Some links reach out only when they are started, and the other end exists only then.
  return { links: [await transport.dial(listening.url, options), accepted], dispose }
}
