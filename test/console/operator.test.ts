import { KiteError } from 'kitemesh'
import { generateKey, sealed } from 'kitemesh/sealed'
import { describe, expect, test } from 'vitest'
import { useChromium } from '../support/browser.js'
import {
  auth,
  focused,
  login,
  MARKUP,
  openConsole,
  openKite,
  overflows,
  PHONE,
  rowsOf,
  screenshot,
} from '../support/console.js'
import { failure, kite, range, readyKite, router, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { oldKite } from '../support/old.js'
import { lacks } from '../support/programs.mjs'

const methods = {
  resize() {},
  [MARKUP]() {
    throw new KiteError('no')
  },
}
const as = (hub, key, options) => readyKite({ url: hub.url, auth: login(key), ...options })
const shows = (tab, table, rows) => until(async () => expect(await rowsOf(tab, table)).toMatchObject(rows))
const like = (pattern) => expect.stringMatching(pattern)

describe.skipIf(lacks('chromium'))('the console, for an operator', () => {
  const openTab = useChromium()

  test("charts a kite's methods, and names its callers", async () => {
    const hub = await router({ auth, operators: ['ops'] })
    await as(hub, 'ada', { id: 'images', name: 'images', methods })
    const shop = (await as(hub, 'ada', { id: 'shop', name: MARKUP })).peer('images')
    const tab = await openConsole(openTab, hub, 'ops')
    await openKite(tab, 'images')
    await tab.getByText('No calls.').waitFor()
    await tab.getByText('You may see this kite, but not call it').waitFor()
    expect(hub.stats().denials.user).toBeUndefined()
    await Promise.all([...range(12).map(() => shop.tell('resize')), failure(shop.tell(MARKUP))])
    await shows(tab, 'Methods', [
      [MARKUP, like(/\/s · 1 call$/), '1 error · 100%', like(/s · max /)],
      ['resize', like(/\/s · 12 calls$/), 'none', like(/s · max /)],
    ])
    await shows(tab, 'Callers', [[`${MARKUP} shop`, 'ada', '13', like(/^<img/)]])
    await tab.getByRole('img', { name: 'resize, rate: 12 calls over 5 minutes' }).locator('rect').first().waitFor()
    await screenshot(tab, 'activity')
    await tab.setViewportSize(PHONE.viewport)
    await screenshot(tab, 'phone-activity')
    expect([await overflows(tab), await tab.locator('img').count()]).toEqual([false, 0])
  })

  test('says that sealed and older kites do not report', async () => {
    const [hub, key] = [await router(), await generateKey()]
    await readyKite({ url: hub.url, name: 'bank', seal: sealed({ key, trust: [key.publicKey] }) })
    const older = oldKite(hub.url, 'WebSocket', { name: 'older' })
    await older.tell('register', [{ url: `${hub.url}/nowhere` }])
    const tab = await openConsole(openTab, hub)
    for (const name of ['bank', 'older']) {
      await openKite(tab, name)
      await tab.getByText('This kite does not report its calls').waitFor()
    }
  })

  test.skipIf(lacks('nats-server'))(
    "shows a cluster's routers, limits, denials and far kites, by keyboard on a phone",
    async () => {
      const nats = await natsServer()
      const options = { auth, operators: ['ops'], cluster: nats.url, perUser: { watchers: 2 } }
      const [near, far] = [await router(options), await router(options)]
      const app = await as(far, 'ada', { id: 'images', name: 'images', methods })
      const tab = await openConsole(openTab, near, 'ops', PHONE)
      await shows(tab, 'Routers', [
        [like(near.url), '0', 'this router'],
        [like(far.url), '1', like(/now|ago/)],
      ])
      await tab.getByText('NATS is connected.').waitFor()
      await tab.getByText('No limit has been met on all 2 routers.').waitFor()

      for (const name of ['a', 'b']) await app.kontrol.watchKites({ query: { name } })
      await failure(app.tell('getKites', { query: {}, watchHandler() {} }))
      await failure(kite({ url: far.url, auth: login('wrong') }).ready())
      await shows(tab, 'Limits', [[like(/watchers/), '1', '+1', like(/now|ago/)]])
      await shows(tab, 'Denials', [
        [like(/\d/), 'auth', like(/^not logged in/), 'login · The credentials were refused'],
      ])
      await screenshot(tab, 'phone-overview')
      expect(await overflows(tab)).toBe(false)

      await (await as(near, 'ada', { name: 'shop' })).peer('images').tell('resize')
      await tab.getByRole('button', { name: 'images' }).press('Enter')
      await shows(tab, 'Callers', [[like(/^shop/), 'ada', '1', like(/^resize/)]])
      await tab.getByRole('button', { name: 'Overview' }).press('Enter')
      expect(await focused(tab)).toBe('Overview')
      await tab.setViewportSize({ width: 1200, height: 800 })
      await tab.getByRole('table', { name: 'Limits' }).waitFor()
      await screenshot(tab, 'overview')
      nats.child.kill()
      await tab.getByText('NATS is away').waitFor()
    },
  )
})
