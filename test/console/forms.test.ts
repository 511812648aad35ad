import { readFileSync } from 'node:fs'
import { KiteError, method } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { z } from 'zod'
import { useChromium } from '../support/browser.js'
import { button, focused, MARKUP, openConsole, openKite, openMethod, screenshot } from '../support/console.js'
import { failure, gate, next, range, readyKite, router, until } from '../support/mesh.js'
import { lacks } from '../support/programs.mjs'

describe.skipIf(lacks('chromium'))("the console's forms", () => {
  const openTab = useChromium()

  async function show(methods) {
    const hub = await router()
    const app = await readyKite({ url: hub.url, name: 'app', methods })
    const tab = await openConsole(openTab, hub)
    await openKite(tab, 'app')
    const call = async (name, fill) => {
      const form = await openMethod(tab, name)
      await fill?.(form)
      await button(form, 'Call').click()
      return form
    }
    return { app, tab, call }
  }

  const field = (form, label) => form.getByLabel(label, { exact: true })

  test('show results, errors, callbacks and streams as they come', async () => {
    const [more, cancelled] = [gate(), gate()]
    const params = [
      { name: 'text', schema: z.string() },
      { name: 'options', schema: z.object({ loud: z.boolean(), times: z.number() }) },
    ]
    const { tab, call } = await show({
      repeat: method({ params }, (_, text, { loud, times }) => [text, loud, times]),
      fail: () => Promise.reject(new KiteError(MARKUP)),
      work: (onStep) => onStep(MARKUP).then(() => more.opened),
      flow: () => new ReadableStream({ start: (to) => to.enqueue('first'), cancel: cancelled.open }),
    })
    const repeat = await call('repeat', async (form) => {
      await field(form, 'text').fill('12')
      await field(form, 'options.loud').selectOption('true')
      await field(form, 'options.times').fill('3')
    })
    expect(JSON.parse(await repeat.locator('.result pre').textContent())).toEqual(['12', true, 3])
    expect(await (await call('fail')).locator('.error pre').textContent()).toBe(MARKUP)
    const work = await call('work')
    expect(JSON.parse(await work.locator('.callback pre').textContent())).toEqual([MARKUP])
    more.open('finished')
    await work.getByText('"finished"').waitFor()
    const flow = await call('flow')
    await flow.getByText('"first"').waitFor()
    await screenshot(tab, 'forms')
    await button(flow, 'Stop').press('Enter')
    await cancelled.opened
    expect([await focused(tab), await tab.locator('img').count()]).toEqual(['Call', 0])
  })

  test('take a double click as one call, and make no second call while one runs', async () => {
    const held = gate()
    const [quick, slow] = [vi.fn(() => 'done'), vi.fn(() => held.opened)]
    const { tab, call } = await show({ quick: () => quick(), slow: () => slow(), last: () => 'last' })
    const form = await call('quick')
    await form.getByText('"done"').waitFor()
    await button(form, 'Call').dispatchEvent('click', { detail: 2 })
    const waiting = await openMethod(tab, 'slow')
    await button(waiting, 'Call').dblclick()
    await tab.keyboard.press('Enter')
    await (await call('last')).getByText('"last"').waitFor()
    held.open('late')
    await waiting.getByText('"late"').waitFor()
    expect([quick.mock.calls.length, slow.mock.calls.length]).toEqual([1, 1])
  })

  test('can give every argument, and show what is wrong with one', async () => {
    const got = []
    const params = [
      { name: 'zip', schema: z.string().nullable() },
      { name: 'amount', schema: z.number().optional() },
      { name: 'any', schema: z.any() },
      { name: 'options', schema: z.object({ size: z.number() }).optional() },
    ]
    const { tab } = await show({ take: method({ params }, (_, ...args) => void got.push(args)) })
    const form = await openMethod(tab, 'take')
    const give = async (label, text, type = 'auto') => {
      await field(form, label).fill(text)
      await field(form, `Type of ${label}`).selectOption(type)
    }
    const sends = async (...args) => {
      await button(form, 'Call').press('Enter')
      await until(() => expect(got).toEqual([args]))
      await form.locator('.result').waitFor()
      got.length = 0
    }
    const refuses = async (text) => {
      await button(form, 'Call').press('Enter')
      await form.locator('.error', { hasText: text }).waitFor()
      await button(form, 'Stop').waitFor({ state: 'hidden' })
    }
    await refuses('Invalid argument "zip"')
    await give('zip', '90210')
    await sends('90210')
    await give('zip', '', 'null')
    await sends(null)
    await give('zip', '', 'text')
    await sends('')
    await give('amount', '1234567890123456789')
    await refuses('amount: The number 1234567890123456789 is too large')
    await give('amount', '12abc')
    await refuses('amount: It is not a number')
    await give('amount', '')
    await give('any', '1234567890123456789')
    await refuses('any: The number 1234567890123456789 is too large')
    await give('any', '1234567890123456789', 'bigint')
    await sends('', undefined, 1234567890123456789n)
    await give('any', 'soon', 'date')
    await refuses('any: It is not a date')
    await give('any', '2030-01-31T12:00:00Z', 'date')
    await give('options.size', '2')
    await sends('', undefined, new Date('2030-01-31T12:00:00Z'), { size: 2 })

    await form.getByLabel('Raw JSON').check()
    await field(form, 'Arguments').fill('[1,')
    await refuses('Arguments: ')
    await field(form, 'Arguments').fill('{}')
    await refuses('They must be an array')
    const parts = '{"$date":"2030-01-31"}, {"$map":[[1,{"$set":[{"$bigint":"2"}]}]]}, {"$object":{"$date":1}}'
    await field(form, 'Arguments').fill(`[null, {"$undefined":true}, [${parts}]]`)
    await sends(null, undefined, [new Date('2030-01-31'), new Map([[1, new Set([2n])]]), { $date: 1 }])
  })

  test('let the keyboard scroll a long result, say that it is cut, and save the whole', async () => {
    const whole = range(5000).map((n) => `line ${n}`)
    const { tab, call } = await show({
      long: () => whole,
      async *many() {
        yield* range(250)
      },
    })
    const saved = async (form) => {
      const [download] = await Promise.all([tab.waitForEvent('download'), button(form, 'Save').press('Enter')])
      return readFileSync(await download.path(), 'utf8')
    }
    const long = await call('long')
    await long.getByText(/Cut short, from [\d,]+ characters. Save gives the whole/).waitFor()
    for (const key of ['Tab', 'Tab', 'Tab']) await tab.keyboard.press(key)
    expect(await focused(tab)).toBe('Output')
    await tab.keyboard.press('PageDown')
    await tab.waitForFunction(() => document.activeElement.scrollTop > 0)
    expect(JSON.parse(await saved(long))).toEqual(whole)
    const many = await call('many')
    await many.getByText('250 items').waitFor()
    await many.getByText('Only the last 200 lines are shown').waitFor()
    expect(await saved(many)).toBe(`${range(250).join('\n')}\n`)
  })

  test('stop a method that has answered and still calls back', async () => {
    const listeners = []
    const follow = (onTick) => {
      listeners.push(onTick)
      onTick(listeners.length)
    }
    const { app, tab, call } = await show({ one: follow, other: follow })
    const [one, other] = [await call('one'), await call('other')]
    await other.locator('.result').waitFor()
    await button(one, 'Stop').click()
    expect(await failure(listeners[0]('unseen'))).toMatchObject({ type: 'cancelled' })
    await listeners[1]('seen')
    expect(await tab.locator('.callback pre').allTextContents()).toEqual(['[1]', '[2]', '["seen"]'])
    const ended = next(app, 'disconnect')
    await button(other, 'Stop').click()
    await ended
    await button(one, 'Call').click()
    await one.getByText('[3]').waitFor()
    await one.locator('.result').waitFor()
    await button(one, 'Call').click()
    await one.getByText('[4]').waitFor()
  })
})
