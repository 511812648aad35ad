import type { NewEntry, StoredEntry, TopicHistory, TopicPage, TopicRange, TopicStore } from '../stores/store.js'
import { noop, pause } from '../util/time.js'
import type { ConformanceCase } from './conformance.js'

/** How long a check waits for a watcher, in milliseconds. */
const DEADLINE = 20_000

const FROM = { id: 'a1', name: 'ada', username: 'ada' }
const ALL: TopicRange = { after: 0, before: Infinity, limit: 10_000, bytes: Infinity, newest: false }

const upTo = (count: number): number[] => Array.from({ length: count }, (_, n) => n)
const numbers = (entries: readonly StoredEntry[]): unknown[] => entries.map(({ value }) => value[0])

function same(what: string, got: unknown, expected: unknown): void {
  const [a, b] = [JSON.stringify(got), JSON.stringify(expected)]
  if (a !== b) throw new Error(`${what}: expected ${b}, and got ${a}`)
}

/** A store under test. A message is a number below 128, which is its own MessagePack. */
class Subject {
  constructor(readonly store: TopicStore) {}

  /** Appends them all at once, and gives their sequences. */
  async append(values: number[], topic = 'a', more?: Partial<NewEntry>): Promise<number[]> {
    const entryOf = (n: number): NewEntry => ({ from: FROM, value: Uint8Array.of(n), owner: 'ada', ...more })
    const places = await Promise.all(values.map((n) => this.store.append(topic, entryOf(n))))
    return places.map(({ sequence }) => sequence)
  }

  page(range?: Partial<TopicRange>, topic = 'a'): Promise<TopicPage> {
    return this.store.read(topic, { ...ALL, ...range })
  }

  async values(range?: Partial<TopicRange>, topic = 'a'): Promise<unknown[]> {
    return numbers((await this.page(range, topic)).entries)
  }

  /** Whether a reader at this sequence has missed something. */
  async missed(after: number | undefined): Promise<boolean> {
    return (await this.page({ after, limit: 1 })).removed > Number(after)
  }
}

type Check = [name: string, history: Partial<TopicHistory>, run: (subject: Subject) => Promise<void>]

const CHECKS: Check[] = [
  [
    'keeps entries in the order of the calls, under the sequences that it gave',
    {},
    async (subject) => {
      const sequences = await subject.append(upTo(100))
      const { entries } = await subject.page()
      same('The values', numbers(entries), upTo(100))
      same(
        'The sequences',
        entries.map(({ sequence }) => sequence),
        sequences,
      )
      same(
        'Whether they rise',
        sequences.every((each, at) => each > (sequences[at - 1] ?? 0)),
        true,
      )
    },
  ],
  [
    'keeps the publisher, the time and the bytes',
    {},
    async (subject) => {
      const value = Uint8Array.from(upTo(200_000), (n) => n % 251)
      const from = { id: '😀 "', name: '', username: undefined }
      const { epoch } = await subject.store.append('a', { from, value, owner: 'ada' })
      const page = await subject.page()
      const [entry] = page.entries
      same('The epoch', page.epoch, epoch)
      same('The publisher', [entry?.from.id, entry?.from.name, typeof entry?.from.username], [from.id, '', 'undefined'])
      same('Whether the bytes are the same', String([...(entry?.value ?? [])]) === String([...value]), true)
      same('Whether the time is now', Math.abs(Date.now() - Number(entry?.at)) < DEADLINE, true)
    },
  ],
  [
    'keeps topics apart, whatever their names',
    {},
    async (subject) => {
      const names = [
        'a',
        'A',
        'a.b',
        'a.*',
        '>',
        'a b\r\n',
        "'; --",
        'a\0',
        '\ud800',
        '\ud801',
        '__proto__',
        '😀'.repeat(512),
      ]
      for (const [n, name] of names.entries()) await subject.append([n], name)
      for (const [n, name] of names.entries()) same(JSON.stringify(name), await subject.values({}, name), [n])
    },
  ],
  [
    'reads a range from either end, up to a number or a size',
    {},
    async (subject) => {
      const at: number[] = []
      for (const n of upTo(10)) {
        at.push(...(await subject.append([n])))
        await subject.append(upTo(n), 'other')
      }
      same('Between two', await subject.values({ after: at[2], before: at[6] }), [3, 4, 5])
      same('The oldest', await subject.values({ after: at[2], limit: 2 }), [3, 4])
      same('The newest', await subject.values({ limit: 3, newest: true }), [7, 8, 9])
      same('The newest before one', await subject.values({ before: at[6], limit: 2, newest: true }), [4, 5])
      same('The newest after one', await subject.values({ after: at[7], newest: true }), [8, 9])
      same('The oldest by size', await subject.values({ bytes: 2 }), [0, 1])
      same('The newest by size', await subject.values({ bytes: 1, newest: true }), [9])
      same('After the last', await subject.values({ after: at[9] }), [])
      same('With a limit of 0', await subject.values({ limit: 0 }), [])
    },
  ],
  [
    'has a head that parts what is stored from what comes later',
    {},
    async (subject) => {
      const empty = await subject.page({ limit: 0 })
      await subject.append([0])
      const { head } = await subject.page({ limit: 0 })
      await subject.append([1])
      same('After the head of an empty topic', await subject.values({ after: empty.head }), [0, 1])
      same('Whether anything was missed', await subject.missed(empty.head), false)
      same('After a later head', await subject.values({ after: head }), [1])
    },
  ],
  [
    'stores a repeat once, even if the first is no longer kept',
    { messages: 2 },
    async (subject) => {
      const [first, second] = await subject.append([1, 2], 'a', { id: 'x\r\n' })
      same('The sequence of a repeat', second, first)
      same('The values', await subject.values(), [1])
      await subject.append([3], 'other', { id: 'x\r\n' })
      same('The same id in another topic', await subject.values({}, 'other'), [3])
      await subject.append([4, 5, 6])
      same('The sequence of a late repeat', await subject.append([7], 'a', { id: 'x\r\n' }), [first])
      same('The values after it', await subject.values(), [5, 6])
    },
  ],
  [
    'keeps a number of messages, and knows exactly who has missed one',
    { messages: 3 },
    async (subject) => {
      const quiet = (await subject.page({ limit: 0 })).head
      await subject.append(upTo(10), 'other')
      const at = await subject.append(upTo(3))
      same('Missed, with all three kept', await subject.missed(quiet), false)
      at.push(...(await subject.append([3, 4, 5])))
      same('The values', await subject.values(), [3, 4, 5])
      same('The newest', await subject.values({ newest: true }), [3, 4, 5])
      const missed = await Promise.all(at.map((after) => subject.missed(after)))
      same('Missed, after each', missed, [true, true, false, false, false, false])
    },
  ],
  [
    'keeps messages up to an age, and knows exactly who has missed one',
    { maxAge: 100 },
    async (subject) => {
      const at = await subject.append(upTo(2))
      await pause(150)
      same('The values', [await subject.values(), await subject.values({ newest: true })], [[], []])
      same('Missed, after each', [await subject.missed(at[0]), await subject.missed(at[1])], [true, false])
    },
  ],
  [
    'clears one topic, and goes on counting',
    {},
    async (subject) => {
      const at = await subject.append(upTo(2))
      await subject.append([9], 'other')
      for (const topic of ['a', 'a', 'unused']) await subject.store.clear(topic)
      same('The values', [await subject.values(), await subject.values({}, 'other')], [[], [9]])
      await subject.append([2])
      same(
        'The values since',
        [await subject.values({ after: at[1] }), await subject.values({ newest: true })],
        [[2], [2]],
      )
      same('Missed, after each', [await subject.missed(at[0]), await subject.missed(at[1])], [true, false])
    },
  ],
  [
    'tells a watcher of new entries, even if it keeps none, until it is stopped',
    { messages: 0 },
    async (subject) => {
      const told: [StoredEntry, number][] = []
      const stop = subject.store.watch('a', { entry: (...given) => told.push(given), check: noop })
      await subject.page({ limit: 0 })
      await subject.append([9], 'other')
      const at = await subject.append(upTo(3))
      for (const end = Date.now() + DEADLINE; told.length < 3 && Date.now() < end; ) await pause(5)
      stop()
      await subject.append([3])
      same('What is kept', await subject.values(), [])
      same('What was told', numbers(told.map(([entry]) => entry)), upTo(3))
      same(
        'The sequences before them',
        told.slice(1).map(([, previous]) => previous),
        at.slice(0, 2),
      )
    },
  ],
]

/** The checks that a `TopicStore` must pass. `make` gives a new, empty store for each, which is opened and closed for it. */
export function storeConformance(make: () => TopicStore | Promise<TopicStore>): ConformanceCase[] {
  return CHECKS.map(([name, history, check]) => ({
    name,
    async run() {
      const store = await make()
      store.open({ history, log: noop })
      await check(new Subject(store)).finally(() => store.close())
    },
  }))
}
