import { KiteError, method } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { useChromium } from './support/browser.js'
import { httpUrl } from './support/http.js'
import { keys, kiteKeyOf } from './support/keys.js'
import { gate, readyKite, router } from './support/mesh.js'
import { lacks } from './support/programs.mjs'

const MARKUP = '<img src=x onerror="document.title=1">'

describe.skipIf(lacks('chromium'))('the console', () => {
  const openTab = useChromium()

  test('lists and maps kites and circuits live, searches, and loads nothing from elsewhere', async () => {
    const hub = await router()
    const math = await readyKite({ url: hub.url, name: 'math', methods: { square() {} } })
    const tab = await openTab(httpUrl(hub, '/console/'))
    const names = tab.locator('#kites b')
    await tab.getByText('1 kites, 0 circuits').waitFor()
    const evil = await readyKite({ url: hub.url, name: MARKUP })
    await evil.peer(math.id).tell('kite.ping')
    await tab.getByRole('img', { name: 'A map of 2 kites and 1 circuits' }).waitFor()
    expect([await names.allTextContents(), await tab.locator('img').count()]).toEqual([[MARKUP, 'math'], 0])
    await tab.getByLabel('Search').fill('squ')
    await tab.getByText('1 of 2 kites').waitFor()
    await names.click()
    await math.close()
    await tab.getByText('This kite has left').waitFor()
    const loaded = await tab.evaluate(() => performance.getEntriesByType('resource').map(({ name }) => name))
    expect(loaded.sort()).toEqual(['app.js', 'style.css'].map((file) => httpUrl(hub, `/console/${file}`)))
  })

  test('builds forms, and shows results, errors, callbacks and streams as they come', async () => {
    const hub = await router()
    const [more, cancelled] = [gate(), gate()]
    const params = [
      { name: 'text', schema: z.string() },
      { name: 'options', schema: z.object({ loud: z.boolean(), times: z.number() }) },
    ]
    const methods = {
      repeat: method({ params }, (_, text, { loud, times }) => [text, loud, times]),
      fail: () => Promise.reject(new KiteError(MARKUP)),
      work: (onStep) => onStep(MARKUP).then(() => more.opened),
      flow: () => new ReadableStream({ start: (to) => to.enqueue('first'), cancel: cancelled.open }),
    }
    await readyKite({ url: hub.url, name: 'app', methods })
    const tab = await openTab(httpUrl(hub, '/console'))
    await tab.getByRole('button', { name: 'app' }).click()
    const call = async (name, fill) => {
      await tab
        .locator('summary', { hasText: `${name}(` })
        .first()
        .click()
      const form = tab.getByRole('form', { name, exact: true })
      await fill?.(form)
      await form.getByText('Call', { exact: true }).click()
      return form
    }
    const repeat = await call('repeat', async (form) => {
      await form.getByLabel('text').fill('12')
      await form.getByLabel('options.loud').selectOption('true')
      await form.getByLabel('options.times').fill('3')
    })
    expect(JSON.parse(await repeat.locator('.result pre').textContent())).toEqual(['12', true, 3])
    expect(await (await call('fail')).locator('.error pre').textContent()).toBe(MARKUP)
    const work = await call('work')
    expect(JSON.parse(await work.locator('.callback pre').textContent())).toEqual([MARKUP])
    more.open('finished')
    await work.getByText('"finished"').waitFor()
    const flow = await call('flow')
    await flow.getByText('"first"').waitFor()
    await flow.getByText('Stop').click()
    await cancelled.opened
    expect(await tab.locator('img').count()).toBe(0)
  })

  test('asks for a token, and works by keyboard on a dark phone', async () => {
    const hub = await router({ keys })
    await readyKite({
      url: hub.url,
      name: 'math',
      auth: await kiteKeyOf(hub, 'ada'),
      methods: { square: (x) => x * x },
    })
    const tab = await openTab(httpUrl(hub, '/console'), { viewport: { width: 360, height: 700 }, colorScheme: 'dark' })
    const press = async (...keys) => {
      for (const key of keys) await tab.keyboard.press(key)
    }
    for (const [token, then] of [
      ['wrong', 'not a signed JWT'],
      [await hub.issueToken('ada'), '1 kites'],
    ]) {
      await tab.getByText('This router needs a token').waitFor()
      await tab.keyboard.insertText(token)
      await press('Enter')
      await tab.getByText(then).waitFor()
    }
    await press('Tab', 'Tab', 'Enter')
    await tab.locator('summary').first().waitFor()
    await press('Tab', 'Enter', 'Tab', '7', 'Enter')
    expect(await tab.locator('.result pre').textContent()).toBe('49')
    const look = await tab.evaluate(() => [
      document.documentElement.scrollWidth,
      getComputedStyle(document.body).backgroundColor,
      location.search,
    ])
    expect(look).toEqual([360, 'rgb(14, 17, 29)', ''])
  })
})
