import { describe, expect, test } from 'vitest'
import { useChromium } from '../support/browser.js'
import { cli } from '../support/cli.js'
import { get, httpUrl, request } from '../support/http.js'
import { kite, router, until } from '../support/mesh.js'
import { ROOT, start } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { freePort, proxy } from '../support/proxy.js'
import { listenTo, publishAll } from '../support/topics.js'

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

test('an event id that the router never gave brings a gap', async () => {
  const response = await fetch(httpUrl(await router({ gateway: true }), '/kite/topics/room'), {
    headers: { 'Last-Event-ID': 'nonsense', Connection: 'close' },
  })
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader()
  expect((await reader.read()).value).toMatch(/^event: gap/)
  await reader.cancel()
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

  test('the chat example loses nothing over 20 s offline, and shows a gap after a restart', {
    timeout: 60_000,
  }, async () => {
    // With one secret, the cookies are still good after the restart.
    const env = { PORT: await freePort(), SECRET: 'for this test' }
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
    expect(await bob.locator('#log .line').allTextContents()).toEqual([
      'ada: one',
      'ada: <b>two',
      'ada: three',
      'ada: four',
    ])
    await first.close()
    await launch()
    await bob.getByText('may be missing').waitFor()
    if (process.env.SCREENSHOT) await bob.screenshot({ path: process.env.SCREENSHOT })
  })
})
