import { describe, expect, test } from 'vitest'
import { useChromium } from '../support/browser.js'
import {
  auth,
  button,
  focused,
  inView,
  login,
  MARKUP,
  openConsole,
  openKite,
  openMethod,
  overflows,
  PHONE,
  screenshot,
  signIn,
} from '../support/console.js'
import { httpUrl } from '../support/http.js'
import { keys, kiteKeyOf } from '../support/keys.js'
import { range, readyKite, router, until } from '../support/mesh.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'

describe.skipIf(lacks('chromium'))('the console', () => {
  const openTab = useChromium()

  test('lists and maps kites and circuits live, searches, and loads nothing from elsewhere', async () => {
    const hub = await router()
    const math = await readyKite({ url: hub.url, name: 'math', methods: { square() {} } })
    const tab = await openTab(httpUrl(hub, '/console/'))
    const names = tab.locator('#kites b')
    await tab.getByText('1 kite, 0 circuits').waitFor()
    const evil = await readyKite({ url: hub.url, name: MARKUP })
    await evil.peer(math.id).tell('kite.ping')
    await tab.getByRole('img', { name: 'A map of 2 kites and 1 circuit' }).waitFor()
    expect([await names.allTextContents(), await tab.locator('img').count()]).toEqual([[MARKUP, 'math'], 0])
    await tab.getByLabel('Search').fill('squ')
    await tab.getByText('1 of 2 kites').waitFor()
    await names.click()
    await math.close()
    await tab.getByText('This kite has left').waitFor()
    const loaded = await tab.evaluate(() => performance.getEntriesByType('resource').map(({ name }) => name))
    expect(loaded.sort()).toEqual(['app.js', 'login', 'style.css'].map((file) => httpUrl(hub, `/console/${file}`)))
  })

  test('asks for a token, works by keyboard on a dark phone, and signs out', async () => {
    const hub = await router({ keys })
    await readyKite({
      url: hub.url,
      name: 'math',
      auth: await kiteKeyOf(hub, 'ada'),
      methods: { square: (x) => x * x },
    })
    const tab = await openConsole(openTab, hub, undefined, PHONE)
    const press = async (...keys) => {
      for (const key of keys) await tab.keyboard.press(key)
    }
    for (const [token, then] of [
      ['wrong', 'not a signed JWT'],
      [await hub.issueToken('ada'), '1 kite'],
    ]) {
      await tab.getByText('kitemesh token <username> --keys <folder>').waitFor()
      await tab.keyboard.insertText(token)
      await press('Enter')
      await tab.getByText(then).waitFor()
    }
    expect(await tab.locator('#viewer').textContent()).toBe('ada')
    await press('Tab', 'Tab', 'Tab', 'Enter')
    await tab.locator('summary').first().waitFor()
    await press('Tab', 'Enter', 'Tab', '7', 'Enter')
    expect(await tab.locator('.result pre').textContent()).toBe('49')
    const look = await tab.evaluate(() => [getComputedStyle(document.body).backgroundColor, location.search])
    expect([await overflows(tab), ...look]).toEqual([false, 'rgb(14, 17, 29)', ''])
    await screenshot(tab, 'phone-form')
    await button(tab, 'Sign out').press('Enter')
    await tab.getByText('This router needs a token').waitFor()
    expect(await tab.evaluate(() => sessionStorage.getItem('kitemesh-token'))).toBe(null)
    expect(await tab.locator('#kites li').count()).toBe(0)
  })

  test("logs in by the site's cookie, until one signs out", async () => {
    const byCookie = (given, { headers }) =>
      given.type === 'cookie' ? auth({ key: /user=(\w+)/.exec(headers.get('cookie'))?.[1] }) : auth(given)
    const hub = await router({ auth: byCookie, operators: ['ada'] })
    const tab = await openConsole(openTab, hub)
    await tab.getByText('This router needs a token').waitFor()
    await tab.context().addCookies([{ name: 'user', value: 'ada', url: httpUrl(hub, '/'), httpOnly: true }])
    await tab.reload()
    await tab.getByText('ada · operator').waitFor()
    await button(tab, 'Sign out').click()
    await signIn(tab, 'bob')
    expect(await tab.locator('#viewer').textContent()).toBe('bob')
    await button(tab, 'Sign out').click()
    await button(tab, "Use this site's login").click()
    await tab.getByText('ada · operator').waitFor()
  })

  test('asks for a token when auth throws at a cookie', async () => {
    const hub = await router({ auth: ({ key }) => ({ username: key.trim() }), logger() {} })
    const tab = await openTab()
    await tab.context().addCookies([{ name: 'other', value: 'site', url: httpUrl(hub, '/') }])
    await tab.goto(httpUrl(hub, '/console'))
    await signIn(tab, 'ada')
  })

  test('follows a topic that nobody uses, searches topics, and shows the one that is chosen', async () => {
    const hub = await router()
    for (const n of range(40)) await hub.topic(`room-${n}`).publish(n)
    const tab = await openConsole(openTab, hub, undefined, PHONE)
    await tab.getByRole('button', { name: 'room-39' }).click()
    await tab.locator('.log').getByText(': 39').waitFor()
    expect([await focused(tab), await inView(tab.getByRole('heading', { name: 'room-39' }))]).toEqual(['room-39', true])
    await tab.getByLabel('Search').fill('ROOM-17')
    await until(async () => expect(await tab.locator('#topics b').allTextContents()).toEqual(['room-17']))
    await tab.getByLabel('Name of a topic').fill('unused')
    await tab.keyboard.press('Enter')
    await tab.getByRole('heading', { name: 'unused' }).waitFor()
    await hub.topic('unused').publish('at last')
    await tab.getByText('"at last"').waitFor()
  })

  test('follows the open kite through a deploy, and keeps what was typed', async () => {
    const hub = await router()
    const deploy = (version, more, options) =>
      readyKite({
        url: hub.url,
        name: 'app',
        version,
        methods: { say: (text) => `${text} ${version}`, ...more },
        ...options,
      })
    const first = await deploy('1.0.0')
    const tab = await openConsole(openTab, hub)
    await openKite(tab, 'app')
    const say = await openMethod(tab, 'say')
    const answers = async (version) => {
      await tab.locator('dd', { hasText: version }).waitFor()
      await button(say, 'Call').click()
      await say.getByText(`"hello ${version}"`).waitFor()
    }
    await say.getByLabel('text', { exact: true }).fill('hello')
    first.expose({ exposed() {} })
    await tab.getByText('exposed()').waitFor()
    await first.close()
    const sameId = await deploy('2.0.0', { added() {} }, { id: first.id })
    await tab.getByText('added()').waitFor()
    await answers('2.0.0')
    const newId = await deploy('3.0.0')
    await sameId.close()
    await tab.getByText('added()').waitFor({ state: 'detached' })
    await answers('3.0.0')
    await newId.close()
    await deploy('4.0.0', {}, { hostname: 'elsewhere' })
    await button(tab, 'Open the one on elsewhere').click()
    await answers('4.0.0')
    await tab.getByText('This kite has left').waitFor({ state: 'hidden' })
  })

  test('says that the router is lost, however far down the page is', async () => {
    const hub = await router()
    const methods = Object.fromEntries(range(40).map((n) => [`method${n}`, () => n]))
    await readyKite({ url: hub.url, name: 'app', methods })
    const wire = await proxy(hub.url)
    const tab = await openConsole(openTab, wire, undefined, PHONE)
    await openKite(tab, 'app')
    await openMethod(tab, 'method39')
    const outage = tab.getByText('The router is out of reach')
    wire.down()
    await outage.waitFor()
    expect([await tab.evaluate(() => scrollY > innerHeight), await inView(outage)]).toEqual([true, true])
    wire.up()
    await outage.waitFor({ state: 'hidden' })
  })

  test('groups 230 kites by name, says what it leaves out, and loses no click on the map', async () => {
    const hub = await router({ auth })
    const start = (name, hostname) => readyKite({ url: hub.url, auth: login('ada'), name, hostname })
    await Promise.all(range(120).map((n) => start('agent', `host-${n}`)))
    await Promise.all(range(110).map((n) => start(`service-with-a-long-name-${n}`)))
    const tab = await openConsole(openTab, hub, 'ada')
    await tab.getByText('230 kites').waitFor()
    await tab.getByText('The map leaves out 91 names').waitFor()
    await tab.getByRole('button', { name: '11 not shown' }).click()
    await tab.getByRole('button', { name: 'name-109' }).waitFor()
    await tab.locator('summary', { hasText: '120 kites' }).click()
    await tab.getByRole('button', { name: '20 not shown' }).click()
    await tab.getByRole('button', { name: 'host-119' }).waitFor()
    await screenshot(tab, 'many')

    await tab.locator('#map .kite').nth(3).hover()
    await tab.mouse.down()
    await start('zebra')
    await tab.getByText('231 kites').waitFor()
    await tab.mouse.up()
    await tab.getByRole('heading', { name: 'service-with-a-long-name-2' }).waitFor()

    const labelsFit = () =>
      tab.locator('#map').evaluate((map) => {
        const { left, right } = map.getBoundingClientRect()
        const boxes = [...map.querySelectorAll('text')].map((label) => label.getBoundingClientRect())
        const meet = (a, b) => a !== b && a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom
        return boxes.every((a) => a.left >= left && a.right <= right && !boxes.some((b) => meet(a, b)))
      })
    expect(await labelsFit()).toBe(true)
    await tab.setViewportSize(PHONE.viewport)
    await until(async () => expect(await labelsFit()).toBe(true))
    await screenshot(tab, 'phone-many')
    await tab.getByLabel('Search').fill('agent host-117')
    await tab.getByRole('img', { name: 'A map of 1 kite' }).waitFor()
    expect(await tab.locator('#kites b').allTextContents()).toEqual(['agent'])
  })
})
