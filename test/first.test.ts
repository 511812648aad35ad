import { KiteError, method } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { collect, failure, gate, idle, kite, next, readyKite, router, until } from './support/mesh.js'

/** A router, a kite that asks, and tabs whose `confirm` waits until the test answers it. */
async function mesh() {
  const hub = await router()
  const { url } = hub
  const me = await readyKite(url)
  async function open(options = {}) {
    const prompts = []
    const confirm = method(
      (ctx, question) => new Promise((answer, fail) => prompts.push({ ctx, question, answer, fail })),
    )
    const tab = await readyKite({ url, name: 'tab', methods: { confirm }, ...options })
    const asked = () => until(() => prompts[0] ?? expect.unreachable('not asked'))
    return { tab, prompts, asked }
  }
  return { hub, url, me, open, tabs: me.peer({ name: 'tab' }) }
}

describe('peer.first', () => {
  test('gives the first result, and cancels the other calls', async () => {
    const { me, open, tabs } = await mesh()
    const [one, two] = [await open(), await open()]
    const answer = tabs.first('confirm', 'Deploy?', { meta: { job: '7' } })
    const [winner, loser] = [await one.asked(), await two.asked()]
    expect([loser.question, loser.ctx.meta]).toEqual(['Deploy?', { job: '7' }])
    winner.answer(false)
    expect(await answer).toBe(false)
    await until(() => expect(loser.ctx.signal.aborted).toBe(true))
    expect(winner.ctx.signal.aborted).toBe(false)
    await idle(me)
  })

  test('waits for a kite, and outlasts one that closes, throws or lacks the method', async () => {
    const { open, tabs } = await mesh()
    const answer = tabs.first('confirm', 'Deploy?', { timeout: 0 })
    await open({ methods: { other: () => {} } })
    const closing = await open()
    await closing.asked()
    await closing.tab.close()
    const broken = await open()
    ;(await broken.asked()).fail(new KiteError('No dialog'))
    await idle(broken.tab)
    ;(await (await open()).asked()).answer('yes')
    expect(await answer).toBe('yes')
    expect(broken.prompts).toHaveLength(1)
  })

  test('asks a kite that gains the method', async () => {
    const { open, tabs } = await mesh()
    const { tab } = await open({ methods: {} })
    const answer = tabs.first('confirm')
    await next(tab, 'connection')
    await tabs.tell('kite.ping')
    tab.expose({ confirm: () => 'late' })
    expect(await answer).toBe('late')
  })

  test('asks a new run that has the same id', async () => {
    const { open, tabs } = await mesh()
    const before = await open({ id: 'same' })
    const answer = tabs.first('confirm')
    await before.asked()
    await before.tab.close()
    ;(await (await open({ id: 'same' })).asked()).answer('again')
    expect(await answer).toBe('again')
  })

  test("asks no kite twice across a router's restart", async () => {
    const { hub, url, me, open, tabs } = await mesh()
    const [waiting, broken] = [await open(), await open()]
    const answer = tabs.first('confirm')
    ;(await broken.asked()).fail(new KiteError('No dialog'))
    await waiting.asked()
    await idle(broken.tab)
    const back = Promise.all([me, waiting.tab, broken.tab].map((each) => next(each, 'open')))
    await hub.close()
    await router({}, Number(new URL(url).port))
    await back
    await until(async () => expect(await me.kontrol.fetchKites({ query: { name: 'tab' } })).toHaveLength(2))
    await tabs.broadcast('kite.ping')
    await tabs.broadcast('kite.ping')
    waiting.prompts[0].answer('once')
    expect(await answer).toBe('once')
    expect([waiting.prompts.length, broken.prompts.length]).toEqual([1, 1])
  })

  test('times out with the reason: no kite, or the last failure', async () => {
    const { open, tabs } = await mesh()
    const alone = await failure(tabs.first('confirm', [], { timeout: 20 }))
    expect(alone).toMatchObject({ type: 'timeout', mayHaveRun: false, method: 'confirm' })
    await open({ methods: { confirm: () => Promise.reject(new KiteError('No dialog')) } })
    await tabs.tell('kite.ping')
    await until(async () =>
      expect(await failure(tabs.first('confirm', [], { timeout: 100 }))).toMatchObject({
        type: 'timeout',
        mayHaveRun: true,
        message: expect.stringContaining('No dialog'),
      }),
    )
  })

  test.each([
    ['its signal', 'cancelled', ({ controller }) => controller.abort()],
    ['its kite', 'disconnect', ({ me }) => me.close()],
  ])('ends with %s, and so do the calls', async (_, type, end) => {
    const { me, open, tabs } = await mesh()
    const controller = new AbortController()
    const failed = failure(tabs.first('confirm', [], { signal: controller.signal, timeout: 0 }))
    const { ctx } = await (await open()).asked()
    await end({ controller, me })
    expect(await failed).toMatchObject({ type, mayHaveRun: true })
    await until(() => expect(ctx.signal.aborted).toBe(true))
    expect(await failure(tabs.first('confirm', [], { signal: controller.signal }))).toMatchObject({ type })
    await idle(me)
  })

  test('fails at once for arguments that cannot travel', async () => {
    const { tabs } = await mesh()
    expect(await failure(tabs.first('confirm', [Symbol('no')]))).toMatchObject({ type: 'sendError' })
  })

  test('leaves the stream in its result open, until its signal aborts', async () => {
    const { open, tabs } = await mesh()
    const more = gate()
    async function* lines() {
      yield 1
      await more.opened
      yield 2
    }
    await open({ methods: { lines } })
    const controller = new AbortController()
    const cut = await tabs.first('lines', [], { signal: controller.signal })
    const whole = await tabs.first('lines')
    controller.abort()
    expect(await failure(collect(cut))).toMatchObject({ type: 'cancelled' })
    more.open()
    expect(await collect(whole)).toEqual([1, 2])
  })
})

describe('a watcher', () => {
  test('has the matches right now, and ends with its signal', async () => {
    const { me, open } = await mesh()
    const { tab } = await open({ id: 'a' })
    const controller = new AbortController()
    const watcher = await me.kontrol.watchKites({ query: { name: 'tab' }, signal: controller.signal })
    const ids = () => watcher.kites.map(({ id }) => id)
    expect(ids()).toEqual(['a'])
    await open({ id: 'b' })
    await until(() => expect(ids()).toEqual(['a', 'b']))
    const seen = []
    watcher.changes.on('deregister', () => seen.push(ids()))
    await tab.close()
    await until(() => expect(seen).toEqual([['b']]))
    watcher.changes.on('register', () => seen.push(ids()))
    controller.abort()
    await open({ id: 'c' })
    await me.kontrol.fetchKites()
    expect([ids(), seen]).toEqual([[], [['b']]])
  })

  test('does not start once its signal has aborted', async () => {
    const { kontrol } = kite({ url: (await router()).url })
    const controller = new AbortController()
    const starting = failure(kontrol.watchKites({ signal: controller.signal }))
    controller.abort()
    expect(await starting).toMatchObject({ type: 'cancelled' })
    expect(await failure(kontrol.watchKites({ signal: controller.signal }))).toMatchObject({ type: 'cancelled' })
  })
})
