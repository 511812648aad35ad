// Things that a router keeps for a client: watchers, circuits, callbacks and connections.

import { NativeClient } from '../clients/native.js'
import { OldClient } from '../clients/old.js'
import { type Answer, type Load, MAX_SOCKETS, type Run } from '../run.js'
import { FIXED } from '../scale.js'
import { callback, callbackList, NO_ARGS, only, plain, record } from '../values.js'

const refused = (answers: Answer[]): boolean => answers.some(({ served }) => !served)

const several = (count: number, ask: (n: number) => Promise<Answer>): Promise<Answer[]> =>
  Promise.all(Array.from({ length: count }, (_, n) => ask(n)))

/** Asks a batch at a time until one is refused, and notes it if more than the limit were served. */
async function untilRefused(run: Run, limit: number, what: string, ask: (n: number) => Promise<Answer>): Promise<void> {
  const batch = Math.min(limit + 1, 512)
  for (let asked = 0; asked <= limit; asked += batch) if (refused(await several(batch, (n) => ask(asked + n)))) return
  run.tally.wrong(`more than ${limit} ${what} were served`)
}

function watch(client: NativeClient, n: number): Promise<Answer> {
  const query = plain({ name: 'newcomer' })
  return client.call('getKites', only(record({ query, watchHandler: callback(n) })))
}

const WATCHING = ['limits.circuits', 'perUser.watchers', 'perUser.lookups', 'watcherBacklog', 'maxBufferedBytes']

export const watchers: Load = {
  name: 'things held: watchers, on one connection and on many',
  limits: WATCHING,
  passes: true,
  async run(run) {
    const { circuits, perUser } = run.scale.allowed
    const first = await NativeClient.logIn(run, 'ws')
    await untilRefused(run, circuits, 'watchers on one connection', (n) => watch(first, n))
    const others = await run.many(Math.ceil(perUser.watchers / circuits) + 1, () => NativeClient.logIn(run, 'tcp'))
    await untilRefused(run, perUser.watchers, 'watchers of one user', (n) =>
      watch(others[n % others.length] as NativeClient, n),
    )
    // Each of these is a change that the watchers must hear of.
    await run.repeat(async () => {
      const newcomer = await NativeClient.logIn(run, 'ws', { name: 'newcomer' })
      await first.call('syncKites', NO_ARGS)
      newcomer.leave()
    })
  },
}

export const circuits: Load = {
  name: 'things held: circuits, to one kite, on one link and of one user',
  limits: ['limits.circuits', 'perUser.circuits', 'maxBufferedBytes'],
  passes: true,
  async run(run) {
    const { circuits, perUser } = run.scale.allowed
    const logIn = (): Promise<NativeClient> => NativeClient.logIn(run, 'tcp')
    const callees = await run.many(Math.ceil(circuits / FIXED.circuitsToOneKite) + 2, logIn)
    const callers = await run.many(Math.ceil(perUser.circuits / circuits) + 1, logIn)
    const open = (caller: NativeClient | undefined, n: number): Promise<Answer> =>
      (caller as NativeClient).openCircuit((callees[n % callees.length] as NativeClient).id)
    const [narrow, wide] = [await logIn(), await logIn()]
    await untilRefused(run, FIXED.circuitsToOneKite, 'circuits to one kite', () => open(narrow, 0))
    narrow.leave()
    await untilRefused(run, circuits, 'circuits on one link', (n) => open(wide, n))
    await untilRefused(run, perUser.circuits, 'circuits of one user', (n) =>
      open(callers[n % callers.length], Math.floor(n / callers.length)),
    )
  },
}

/** Passes them in batches that fit a message. Only those in one message are sure to be live at once. */
export const callbacks: Load = {
  name: 'things held: callbacks, in small batches and past the limit in one',
  limits: ['limits.callbacks', 'limits.decodedBytes', 'maxBufferedBytes'],
  passes: true,
  run(run) {
    const most = run.scale.allowed.callbacks
    const batch = Math.ceil(most / 100)
    const tooMany = only(callbackList(1, most + 2))
    return run.repeat(async () => {
      const [steady, sudden] = await Promise.all([NativeClient.logIn(run, 'ws'), NativeClient.logIn(run, 'tcp')])
      run.expect(false, await sudden.call('kite.ping', tooMany), `a call with ${most + 2} callbacks`)
      for (let passed = 0; passed <= most && steady.live; passed += batch) {
        await steady.call('kite.ping', only(callbackList(passed, batch)))
        if (!run.left && run.scale.duration) break
      }
      for (const client of [steady, sudden]) client.leave()
    })
  },
}

/** Sockets that are left for the loads which run beside this one. */
const SPARE = 300

export const connections: Load = {
  name: 'very many connections of one user',
  limits: ['perUser.connections', 'maxConnections', 'maxBufferedBytes'],
  passes: false,
  steps: 2,
  async run(run) {
    const limit = run.scale.allowed.perUser.connections
    const clients = await run.many<NativeClient | OldClient>(
      Math.min(limit + 200, run.count(MAX_SOCKETS - SPARE)),
      (n) => (n % 10 ? NativeClient.logIn(run, n % 2 ? 'ws' : 'tcp') : OldClient.logIn(run, 'ws')),
    )
    const held = clients.filter(({ live }) => live).length
    if (held > limit) run.tally.wrong(`one user held ${held} connections`)
  },
}
