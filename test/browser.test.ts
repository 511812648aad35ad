import { describe, expect, test } from 'vitest'
import { useChromium } from './support/browser.js'
import { goServer } from './support/go-like.js'
import { kite, readyKite, router, server, until } from './support/mesh.js'
import { oldServer } from './support/old.js'
import { lacks } from './support/programs.mjs'
import { proxy } from './support/proxy.js'

describe.skipIf(lacks('chromium'))('in Chromium', () => {
  const openTab = useChromium()

  test('a tab calls Node, and the server calls into the tab', async () => {
    const hub = await server({ methods: { apply: (f, x) => f(x) } })
    const title = new Promise((resolve) => hub.on('connection', (connection) => resolve(connection.kite.tell('host'))))
    const tab = await openTab()
    const result = await tab.evaluate((url) => {
      const me = new kitemesh.Kite({ url, methods: { host: () => location.hostname } })
      return me.remote.apply((x) => x + 1, 41)
    }, hub.url)
    expect([result, await title]).toEqual([42, '127.0.0.1'])
  })

  test('a tab calls a tab and a Node kite through the router', async () => {
    const { url } = await router()
    await readyKite({ url, name: 'math', methods: { square: (x) => x * x } })
    const [first, second] = [await openTab(), await openTab()]
    await first.evaluate(
      (url) => new kitemesh.Kite({ url, name: 'tab', methods: { shout: (s) => s.toUpperCase() } }).ready(),
      url,
    )
    const results = await second.evaluate(async (url) => {
      const me = new kitemesh.Kite(url)
      return [await me.peer({ name: 'tab' }).remote.shout('hi'), await me.peer({ name: 'math' }).remote.square(5)]
    }, url)
    expect(results).toEqual(['HI', 25])
  })

  test('values survive a round trip through a tab', async () => {
    const { url } = await router()
    await (await openTab()).evaluate((url) => new kitemesh.Kite({ url, id: 'tab' }).ready(), url)
    const value = [new Map([[1n, new Set([undefined])]]), new Date(5), '\ufeffçğ😀\ud800', new Float32Array([0.5]), -0]
    const large = new Uint8Array(3_000_000).fill(9)
    const peer = kite(url).peer('tab')
    expect(await peer.tell('kite.echo', [value])).toEqual(value)
    expect(Buffer.compare(await peer.tell('kite.echo', [large]), large)).toBe(0)
  })

  test('a tab demands credentials of the end that it dialled', async () => {
    const ends = await Promise.all(['genuine', 'forged'].map((key) => server({ credentials: { type: 'word', key } })))
    const outcomes = await (await openTab()).evaluate(
      (urls) => {
        const demand = ({ key }) => key === 'genuine' && { username: 'hub' }
        const ping = (url) => new kitemesh.Kite({ url, demand }).tell('kite.ping').catch((error) => error.type)
        return Promise.all(urls.map(ping))
      },
      ends.map(({ url }) => url),
    )
    expect(outcomes).toEqual(['pong', 'authenticationError'])
  })

  test("a tab's load limit holds, in order", async () => {
    const { url } = await router()
    await (await openTab()).evaluate((url) => {
      let running = 0
      const work = async (n, pause) => {
        const beside = running++
        await pause()
        running--
        return [n, beside]
      }
      return new kitemesh.Kite({ url, id: 'tab', concurrency: 1, rate: 1000, methods: { work } }).ready()
    }, url)
    const { remote } = kite(url).peer('tab')
    const order = []
    const results = await Promise.all([0, 1, 2].map((n) => remote.work(n, () => order.push(n))))
    expect([results, order]).toEqual([[0, 1, 2].map((n) => [n, 0]), [0, 1, 2]])
  })

  test('a tab wraps its own WebSocket, opening or open, and refuses a closed one', async () => {
    const results = await (await openTab()).evaluate(
      async (url) => {
        const [opening, open] = [new WebSocket(url), new WebSocket(url)]
        const ping = (transport) => new kitemesh.Kite({ transport }).tell('kite.ping')
        const early = ping(opening)
        await new Promise((resolve) => open.addEventListener('message', resolve))
        const pongs = [await early, await ping(open)]
        open.close()
        return [...pongs, await (async () => ping(open))().catch((error) => error.message)]
      },
      (await server()).url,
    )
    expect(results).toEqual(['pong', 'pong', expect.stringContaining('already closed')])
  })

  test("a tab's web stream and calls carry on over a cut socket", async () => {
    let wire
    const methods = {
      async sum(numbers) {
        let total = 0
        for await (const n of numbers) {
          if (n % 2000 === 0) wire.cut()
          total += n
        }
        return total
      },
    }
    wire = await proxy((await server({ methods })).url)
    const total = await (await openTab()).evaluate((url) => {
      let n = 0
      const pull = (controller) => (n < 5000 ? controller.enqueue(++n) : controller.close())
      return new kitemesh.Kite(url).remote.sum(new ReadableStream({ pull }))
    }, wire.url)
    expect(total).toBe((5000 * 5001) / 2)
  })

  test('a Worker and a MessagePort are transports', async () => {
    const results = await (await openTab()).evaluate(async () => {
      const code = `importScripts('${location.origin}/kitemesh.min.js')
        new kitemesh.Kite({ transport: self, methods: { size: (bytes) => bytes.length } })`
      const worker = new kitemesh.Kite({ transport: new Worker(URL.createObjectURL(new Blob([code]))) })
      const { port1, port2 } = new MessageChannel()
      new kitemesh.Kite({ transport: port2, methods: { side: () => 'port 2' } })
      return [
        await worker.remote.size(new Uint8Array(5_000_000)),
        await new kitemesh.Kite({ transport: port1 }).remote.side(),
      ]
    })
    expect(results).toEqual([5_000_000, 'port 2'])
  })

  test('a tab finds, watches, describes and calls itself, with credentials that it renews', async () => {
    const presented = []
    const auth = ({ key }) => presented.push(key) && { username: 'ada', expiresAt: Date.now() + 2000 }
    const { url } = await router({ auth })
    const results = await (await openTab()).evaluate(async (url) => {
      let key = 0
      const who = kitemesh.method((ctx, greeting) => `${greeting} ${ctx.identity.username}`)
      const me = new kitemesh.Kite({
        url,
        name: 'tab',
        methods: { who },
        auth: () => ({ type: 'count', key: `${key++}` }),
      })
      const { changes } = await me.kontrol.watchKites({ query: { method: 'who' } })
      const { name } = await new Promise((resolve) => changes.on('register', resolve))
      const peer = me.peer({ name }, { shardBy: (method) => method })
      const [{ value }] = await peer.broadcast('who', 'hello')
      return [value, (await peer.tell('kite.methods')).at(-1).params, (await me.kontrol.fetchKite()).username]
    }, url)
    expect(results).toEqual(['hello ada', [{ name: 'greeting' }], 'ada'])
    await until(() => expect(presented).toContain('2'))
  })

  test.each(['WebSocket', 'SockJS'])(
    'a tab calls a kite.js server over %s with the compat build, and is told to use it',
    async (transport) => {
      const { url } = await oldServer(transport, { api: { count: (tick, done) => done(null, void tick(1) ?? 'done') } })
      const tab = await openTab()
      const plain = await tab.evaluate(
        (url) => new kitemesh.Kite({ url, autoReconnect: false }).ready().catch((error) => error.message),
        url,
      )
      expect(plain).toContain(transport === 'SockJS' ? 'did not open' : 'kitemesh/compat')
      await tab.addScriptTag({ url: '/kitemesh.full.min.js' })
      const results = await tab.evaluate(async (url) => {
        const [me, ticks] = [new kitemesh.Kite(url), []]
        return [await me.remote.count((n) => ticks.push(n)), ticks, await me.ping(), me.readyState, me.options.url]
      }, url)
      expect(results).toEqual(['done', [1], 'pong', 1, url])
    },
  )

  test('a tab with the compat build polls where no WebSocket gets through', async () => {
    const { url } = await goServer({ echo: (text) => text }, { upgrades: false })
    const tab = await openTab()
    await tab.addScriptTag({ url: '/kitemesh.full.min.js' })
    const text = '😀'.repeat(100_000)
    const echoed = ([url, text]) => new kitemesh.Kite(url).tell('echo', text).then((echo) => echo === text)
    expect(await tab.evaluate(echoed, [url, text])).toBe(true)
  })
})
