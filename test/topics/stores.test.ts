import { storeConformance } from 'kitemesh/testing'
import { describe, expect, test } from 'vitest'
import { JetStreamStore } from '../../src/cluster/jetstream/store.js'
import { MemoryStore } from '../../src/stores/memory.js'
import { natsServer } from '../support/nats.js'
import { lacks } from '../support/programs.mjs'

const run = (make) => {
  for (const { name, run } of storeConformance(make)) test(name, run)
}

describe('the store in memory', () => run(() => new MemoryStore(1e9)))

describe.skipIf(lacks('nats-server'))('the store in JetStream', () =>
  run(
    async () =>
      new JetStreamStore(
        { servers: `127.0.0.1:${(await natsServer()).port}` },
        { mesh: 'test', storage: 'file' },
        true,
      ),
  ),
)

test.each([
  ['forgets ids', 'append', (append) => (topic, entry) => append(topic, { ...entry, id: undefined })],
  [
    'hides what it removed',
    'read',
    (read) =>
      async (...given) => ({ ...(await read(...given)), removed: 0 }),
  ],
  ['ignores case', 'append', (append) => (topic, entry) => append(topic.toLowerCase(), entry)],
])('the suite finds out a store that %s', async (_, method, change) => {
  const make = () => {
    const store = new MemoryStore(1e9)
    return Object.assign(store, { [method]: change(store[method].bind(store)) })
  }
  await expect(Promise.all(storeConformance(make).map(({ run }) => run()))).rejects.toThrow(/expected .*, and got/)
})
