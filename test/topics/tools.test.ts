import { once } from 'node:events'
import { get as httpGet } from 'node:http'
import { describe, expect, onTestFinished, test } from 'vitest'
import { useChromium } from '../support/browser.js'
import { cli } from '../support/cli.js'
import { get, httpUrl, request } from '../support/http.js'
import { kite, range, router, until } from '../support/mesh.js'
import { ROOT, scratchFolder, start } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { freePort, proxy } from '../support/proxy.js'
import { listenTo, publishAll } from '../support/topics.js'

const ROOM = '/kite/topics/room'
const byName = ({ key }) => ({ username: key })
const cursorsOf = async (hub, values, name) => (await publishAll(hub, values, name)).map(({ cursor }) => cursor)
const kept = async (hub) => (await hub.topic('room').history()).map(({ value }) => value)
const jsonLines = (text) =>
  text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))

/** Opens an event stream, which is not read until `read` is called. `heard` has each value, and each other event's name. */
async function eventStream(hub, path, headers) {
  const asking = httpGet(httpUrl(hub, path), { headers, agent: false })
  onTestFinished(() => void asking.destroy())
  const [response] = await once(asking, 'response')
  const [events, heard] = [[], []]
  const ended = new Promise((resolve) => response.on('error', () => {}).on('close', resolve))
  let rest = ''
  const take = (text) => {
    const blocks = (rest + text).split('\n\n')
    rest = blocks.pop()
    for (const block of blocks) {
      const { id, event, data } = Object.fromEntries(
        [...block.matchAll(/^(\w+): (.*)$/gm)].map((line) => line.slice(1)),
      )
      events.push({ id, event, data: data && JSON.parse(data) })
      if (data) heard.push(event ?? events.at(-1).data.value)
    }
  }
  const hears = (expected) => until(() => expect(heard).toEqual(expected))
  return {
    read() {
      response.setEncoding('utf8').on('data', take)
      return { events, heard, hears, ended }
    },
  }
}

const follow = async (...args) => (await eventStream(...args)).read()

test('kitemesh publish reaches kitemesh subscribe, and the metrics count it', async () => {
  const hub = await router()
  const subscriber = start(process.execPath, ['dist/node/cli.js', 'subscribe', 'a room', '--url', hub.url])
  await subscriber.printed(/Subscribed/)
  expect(await cli(ROOT, ['publish', 'a room', '{"a":1}', '--url', hub.url])).toMatchObject({ code: 0 })
  await subscriber.printed(/{"a":1}/)
  expect((await get(hub, '/metrics')).body).toMatch(
    /kitemesh_topics 1\n.*kitemesh_subscriptions 1\n.*kitemesh_published_total 1\n/s,
  )
  expect(await subscriber.close('SIGINT')).toBe(0)
})

describe('the command line', () => {
  const command = (hub, ...args) => cli(ROOT, [...args, '--url', hub.url])
  const subscribe = (hub, ...args) =>
    start(process.execPath, ['dist/node/cli.js', 'subscribe', 'room', ...args, '--url', hub.url])

  test.each([
    ['with authentication off', {}, []],
    ['by a user', { auth: byName, topics: true }, ['--token', 'ada']],
  ])('a second run of publish --id %s is stored once', async (_, options, flags) => {
    const hub = await router(options)
    const publish = async (value, id) =>
      JSON.parse((await command(hub, 'publish', 'room', value, '--id', id, '--json', ...flags)).stdout)
    const answers = [await publish('1', 'a'), await publish('2', 'a'), await publish('3', 'b')]
    const [first, second] = await hub.topic('room').history()
    expect(answers).toEqual([first, first, second].map(({ cursor }) => ({ cursor })))
    expect(await kept(hub)).toEqual([1, 3])
  })

  test('subscribe starts where it is told to, and prints a change of presence', async () => {
    const hub = await router()
    const [first] = await cursorsOf(hub, ['a', 'b', 'c'])
    const member = await hub.topic('room').subscribe({ presence: 'here' })
    const runs = [
      ['--after', 'start'],
      ['--after', first],
      ['--last', '1'],
    ].map((flags) => subscribe(hub, ...flags))
    await until(() => expect(runs.map(({ stdout }) => stdout)).toEqual(['a\nb\nc\n', 'b\nc\n', 'c\n']), 20_000)
    await member.setPresence('away')
    await runs[0].printed(/update .*"away"/)
  })

  test('subscribe prints a gap before what follows it', async () => {
    const hub = await router({ topics: { history: 1 } })
    const [first] = await cursorsOf(hub, [1, 2, 3])
    const run = subscribe(hub, '--after', first, '--json')
    await run.printed(/"value":3.*\n/)
    expect(jsonLines(run.stdout)).toMatchObject([{ event: 'gap' }, { value: 3 }])
  })

  test('history prints a range of kept messages', async () => {
    const hub = await router()
    const cursors = await cursorsOf(hub, [1, 2, 3, 4])
    const history = async (...flags) => (await command(hub, 'history', 'room', ...flags)).stdout
    expect(await history()).toBe('1\n2\n3\n4\n')
    expect(await history('--before', cursors[3], '--limit', '2')).toBe('2\n3\n')
    expect(jsonLines(await history('--after', cursors[0], '--limit', '1', '--json'))).toMatchObject([
      { value: 2, cursor: cursors[1], at: expect.stringMatching(/Z$/) },
    ])
  })

  test.each([
    'subscribe room --after nonsense',
    'subscribe room --after start --last 1',
    'history room --before start',
  ])('%s is wrong usage', async (line) =>
    expect(await command(await router(), ...line.split(' '))).toMatchObject({ code: 2 }),
  )
})

test('the gateway publishes as its caller, under the same rights', async () => {
  const hub = await router({
    gateway: true,
    auth: ({ key }) => ({ username: key }),
    topics: { authorize: ({ identity }) => identity.username === 'ada' },
  })
  const lines = await hub.topic('a/b c').subscribe()
  const ask = (method, user) =>
    request(hub, '/kite/topics/a%2Fb%20c', {
      method,
      body: method === 'POST' ? '[1]' : undefined,
      headers: { Authorization: `Bearer ${user}` },
    })
  expect([await ask('POST', 'eve'), await ask('GET', 'eve'), await ask('POST', 'ada')]).toMatchObject([
    { status: 403 },
    { status: 403 },
    { status: 200 },
  ])
  expect((await lines.next()).value).toMatchObject({ value: [1], from: { username: 'ada' } })
})

test("a POST gives the cursor, and a user's repeated Idempotency-Key is stored once", async () => {
  const hub = await router({ gateway: true, auth: byName, topics: true })
  const post = (body, user, key) =>
    request(hub, ROOM, { method: 'POST', body, headers: { Authorization: `Bearer ${user}`, 'Idempotency-Key': key } })
  const answers = [await post('1', 'ada', 'a'), await post('2', 'ada', 'a'), await post('3', 'bob', 'a')]
  const [first, second] = await hub.topic('room').history()
  expect(answers.map(({ body }) => body)).toEqual([first, first, second].map(({ cursor }) => ({ cursor })))
  expect((await post('4', 'ada', 'a'.repeat(257))).status).toBe(400)
  expect(await kept(hub)).toEqual([1, 3])
})

describe("the gateway's event stream", () => {
  test('starts where the query says, unless it has a Last-Event-ID', async () => {
    const hub = await router({ gateway: true })
    const cursors = await cursorsOf(hub, [1, 2, 3])
    const streams = [
      [await follow(hub, ROOM), [4]],
      [await follow(hub, `${ROOM}?last=1`), [3, 4]],
      [await follow(hub, `${ROOM}?after=start`), [1, 2, 3, 4]],
      [await follow(hub, `${ROOM}?after=${cursors[0]}`), [2, 3, 4]],
      [await follow(hub, `${ROOM}?after=start`, { 'Last-Event-ID': cursors[1] }), [3, 4]],
    ]
    const [cursor] = await cursorsOf(hub, [4])
    for (const [{ hears }, values] of streams) await hears(['members', ...values])
    expect(streams[0][0].events.at(-1)).toEqual({
      id: cursor,
      data: { value: 4, from: expect.any(Object), cursor, at: expect.stringMatching(/Z$/) },
    })
  })

  test('has no id that is ahead of a message', async () => {
    const hub = await router({ gateway: true })
    await publishAll(hub, [1, 2, 3])
    const { events, hears } = await follow(hub, `${ROOM}?last=2`)
    await hears(['members', 2, 3])
    await (await follow(hub, ROOM, { 'Last-Event-ID': events[0].id })).hears(['members', 2, 3])
  })

  test('begins with a gap after an id that is too old, of another topic, or no cursor', async () => {
    const hub = await router({ gateway: true, topics: { history: 2 } })
    const [[old], [foreign]] = [await cursorsOf(hub, [1, 2, 3, 4]), await cursorsOf(hub, [1], 'other')]
    for (const id of [old, foreign, 'nonsense', 'start']) {
      const { events, hears } = await follow(hub, ROOM, { 'Last-Event-ID': id })
      await hears(['gap', 'members', 3, 4])
      expect(events[0]).toEqual({ event: 'gap', data: null })
    }
  })

  test('tells of members who come, change and go', async () => {
    const hub = await router({ gateway: true })
    const { events, hears } = await follow(hub, ROOM)
    const member = await hub.topic('room').subscribe({ presence: 'here' })
    await member.setPresence('away').then(() => hears(['members', 'join', 'update']))
    expect(events.at(-1).data.presence).toBe('away')
    await member.close().then(() => hears(['members', 'join', 'update', 'leave']))
  })

  /** A stream of 48 MB, far more than sockets hold, whose client has not begun to read. */
  async function stalledReplay(options) {
    const hub = await router({ gateway: true, ...options })
    for (const n of range(750)) await hub.topic('room').publish([n, 'x'.repeat(64_000)])
    const stream = await eventStream(hub, `${ROOM}?after=start`)
    await get(hub, '/healthz')
    return { hub, stream }
  }
  const numbers = (heard) => heard.map((each) => (Array.isArray(each) ? each[0] : each))

  test('replays much to a slow client, with no gap', async () => {
    const { heard } = (await stalledReplay()).stream.read()
    await until(() => expect(numbers(heard)).toEqual(['members', ...range(750)]), 20_000)
  })

  test('leaves in the store what a slow client has not read, and tells of its loss before any later id', async () => {
    const { hub, stream } = await stalledReplay()
    await hub.topic('room').clear()
    await hub.topic('room').publish('last')
    const { heard, events } = stream.read()
    await until(() => expect(heard.at(-1)).toBe('last'), 20_000)
    const had = numbers(heard).filter(Number.isInteger)
    expect([had, had.length < 750]).toEqual([range(had.length), true])
    const beforeGap = events.slice(
      1,
      events.findIndex(({ event }) => event === 'gap'),
    )
    expect(heard).toContain('gap')
    expect(beforeGap.filter(({ id, data }) => id && id !== data?.cursor)).toEqual([])
  })
})

describe("the gateway's history", () => {
  const page = async (hub, query = '') => {
    const { messages, ...rest } = (await get(hub, `/kite/history/room?${query}`)).body
    return { values: messages.map(({ value }) => value), ...rest }
  }

  test('gives a range, and says what it lacks', async () => {
    const hub = await router({ gateway: true, topics: { history: 3 } })
    const cursors = await cursorsOf(hub, [1, 2, 3, 4, 5])
    expect(await page(hub)).toEqual({ values: [3, 4, 5], more: false, gap: false })
    expect(await page(hub, `before=${cursors[4]}&limit=1`)).toEqual({ values: [4], more: true, gap: false })
    expect(await page(hub, 'after=start&limit=2')).toEqual({ values: [3, 4], more: true, gap: false })
    expect(await page(hub, `after=${cursors[0]}`)).toEqual({ values: [3, 4, 5], more: false, gap: true })
  })

  test('caps an answer by count and by size', async () => {
    const hub = await router({ gateway: true, topics: { history: 2000 } })
    await publishAll(hub, range(1100))
    expect(await page(hub, 'after=start&limit=5000')).toMatchObject({ values: range(1000), more: true })
    await publishAll(
      hub,
      range(5).map(() => 'x'.repeat(100_000)),
    )
    expect(await page(hub)).toMatchObject({ values: { length: 3 }, more: true })
  })

  test('needs the right to subscribe, and takes no name from topics', async () => {
    const authorize = ({ action, identity }) => action === 'publish' || identity.username === 'ada'
    const hub = await router({ gateway: true, auth: byName, topics: { authorize } })
    await publishAll(hub, [1], 'a/history')
    const ask = (user) => get(hub, '/kite/history/a/history', { Authorization: `Bearer ${user}` })
    expect([await ask('eve'), await ask('ada')]).toMatchObject([
      { status: 403 },
      { body: { messages: [{ value: 1 }] } },
    ])
  })

  test('holds what `types` encodes, and an error in place of what JSON cannot hold', async () => {
    const User = { is: (value) => 'hash' in value, encode: ({ id }) => id, decode: (id) => ({ id, hash: 'secret' }) }
    const Task = { is: (value) => 'task' in value, encode: () => 0, decode: () => ({ run() {} }) }
    const hub = await router({ gateway: true, types: { User, Task } })
    const [cursor] = await cursorsOf(hub, [{ task: 1 }, { id: 7, hash: 'secret' }])
    const { messages } = (await get(hub, '/kite/history/room')).body
    expect(messages).toMatchObject([{ error: { type: 'sendError' }, cursor }, { value: 7 }])
  })
})

test.each([
  'topics/room?after=nonsense',
  'topics/room?after=',
  'topics/room?last=-1',
  'topics/room?last=1&last=2',
  'topics/room?last=1&after=start',
  'history/room?limit=1.5',
  'history/room?before=start',
  'history/room?after=abc-1',
])('GET /kite/%s gives 400', async (path) => {
  expect((await get(await router({ gateway: true }), `/kite/${path}`)).status).toBe(400)
})

describe.skipIf(lacks('chromium'))('in Chromium', () => {
  const openTab = useChromium()

  test('EventSource resumes by Last-Event-ID', async () => {
    const hub = await router({ gateway: true })
    const wire = await proxy(hub.url)
    const tab = await openTab(httpUrl(wire, '/healthz'))
    await tab.evaluate(() => {
      const source = new EventSource('/kite/topics/room')
      globalThis.heard = []
      source.onmessage = ({ data }) => heard.push(JSON.parse(data).value)
      for (const name of ['gap', 'members']) source.addEventListener(name, () => heard.push(name))
    })
    const hears = (expected) => until(async () => expect(await tab.evaluate(() => heard)).toEqual(expected))
    await hears(['members'])
    await publishAll(hub, [1]).then(() => hears(['members', 1]))
    wire.cut()
    await publishAll(hub, [2, 3]).then(() => hears(['members', 1, 'members', 2, 3]))
  })

  test('the console lists a topic, shows its messages as text, and publishes', async () => {
    const hub = await router()
    const { hears } = await listenTo(kite(hub.url), '<b>room')
    const tab = await openTab(httpUrl(hub, '/console'))
    await tab.getByRole('button', { name: /<b>room/ }).click()
    await tab.getByLabel('A message').fill('<i>hi')
    await tab.getByRole('button', { name: 'Publish' }).click()
    await hears(['<i>hi'])
    await tab.getByText('console: "<i>hi"').waitFor()
  })

  test('the console shows the latest messages first, with their times, and loads earlier ones', async () => {
    const hub = await router()
    const line = (n) => `<b>${n}`
    await publishAll(hub, range(120).map(line))
    const tab = await openTab(httpUrl(hub, '/console'))
    const earlier = tab.getByRole('button', { name: 'Load earlier messages' })
    const shows = (newest, count) =>
      until(async () =>
        expect((await tab.locator('.log span').allTextContents()).map((text) => /"(.*)"/.exec(text)[1])).toEqual(
          range(count).map((n) => line(newest - n)),
        ),
      )
    await tab.getByRole('button', { name: /^room/ }).click()
    await shows(119, 50)
    const [{ at }] = await hub.topic('room').history({ limit: 1 })
    expect(await tab.locator('.log time').first().getAttribute('datetime')).toBe(at.toJSON())
    if (process.env.SCREENSHOT) await tab.screenshot({ path: `${process.env.SCREENSHOT}/console.png`, fullPage: true })
    await hub.topic('room').publish(line(120))
    await earlier.click().then(() => shows(120, 101))
    await earlier.click().then(() => shows(120, 121))
    await earlier.waitFor({ state: 'hidden' })
  })

  test('the chat example keeps its room over the login, and new lines in view', async () => {
    const env = { PORT: await freePort(), DATA: scratchFolder() }
    const chat = start(process.execPath, ['--import', 'tsx', 'examples/chat/server.ts'], { env })
    const address = `${await chat.printed(/http:\S+/)}/?room=kites`
    const tab = await openTab(address)
    await tab.getByLabel('Your name').fill('ada')
    await tab.getByLabel('Your name').press('Enter')
    await tab.locator('#online', { hasText: 'ada' }).waitFor()
    expect(tab.url()).toBe(address)
    const say = async (texts) => {
      await tab.evaluate((all) => {
        for (const text of all) {
          document.getElementById('text').value = text
          document.getElementById('say').requestSubmit()
        }
      }, texts)
      return tab.getByText(`ada: ${texts.at(-1)}`).boundingBox()
    }
    const last = await say(Array.from({ length: 40 }, (_, n) => `line ${n}`))
    const log = await tab.locator('#log').boundingBox()
    expect(last.y + last.height).toBeLessThanOrEqual(Math.min(log.y + log.height, tab.viewportSize().height))
    await tab.locator('#log').evaluate((element) => element.scrollTo(0, 0))
    await say(['one more'])
    expect(await tab.locator('#log').evaluate((element) => element.scrollTop)).toBe(0)
  })

  test('the chat example loses nothing over 20 s offline, and keeps its lines over a restart', {
    timeout: 90_000,
  }, async () => {
    // With one secret, the cookies are still good after the restart.
    const env = { PORT: await freePort(), SECRET: 'for this test', DATA: scratchFolder() }
    const launch = async () => {
      const chat = start(process.execPath, ['--import', 'tsx', 'examples/chat/server.ts'], { env })
      return Object.assign(chat, { url: await chat.printed(/http:\S+/) })
    }
    const first = await launch()
    const wire = await proxy(first.url)
    const enter = async (url, name) => {
      const tab = await openTab(url)
      await tab.getByLabel('Your name').fill(name)
      await tab.getByLabel('Your name').press('Enter')
      await tab.getByText(`Welcome, ${name}`).waitFor()
      return tab
    }
    const [ada, bob] = [await enter(first.url, 'ada'), await enter(wire.url, 'bob')]
    const say = (text) =>
      ada
        .getByLabel('Message')
        .fill(text)
        .then(() => ada.getByLabel('Message').press('Enter'))
    await ada.getByText('ada, bob').waitFor()
    wire.down()
    for (const text of ['one', '<b>two', 'three', 'four']) await say(text).then(() => ada.waitForTimeout(5000))
    expect(await ada.locator('#online').textContent()).toBe('ada')
    wire.up()
    await bob.getByText('four').waitFor()
    const said = ['ada: one', 'ada: <b>two', 'ada: three', 'ada: four']
    const linesOf = (tab) => tab.locator('#log .line').allTextContents()
    expect(await linesOf(bob)).toEqual(said)

    await first.close('SIGKILL')
    const second = await launch()
    await say('five')
    const eve = await enter(second.url, 'eve')
    for (const tab of [ada, bob, eve]) {
      await tab.getByText('five').waitFor()
      expect(await linesOf(tab)).toEqual([...said, 'ada: five'])
      expect(await tab.getByText('no longer kept').count()).toBe(0)
    }
    if (process.env.SCREENSHOT) await eve.screenshot({ path: `${process.env.SCREENSHOT}/chat.png` })
  })
})
