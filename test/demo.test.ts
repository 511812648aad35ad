import { describe, expect, test } from 'vitest'
import { useChromium } from './support/browser.js'
import { start } from './support/process.js'
import { lacks } from './support/programs.mjs'

describe.skipIf(lacks('chromium'))('the demo', () => {
  const openTab = useChromium()

  test('lists who is online, and calls between Node, the server and tabs', async () => {
    const demo = start(process.execPath, ['--import', 'tsx', 'examples/demo/server.ts'], { env: { PORT: '0' } })
    const url = await demo.printed(/http:\S+/)
    const [first, second] = [await openTab(url), await openTab(url)]
    await first.getByText('your window is').waitFor()
    await first.getByText('Square it').click()
    await first.locator('output', { hasText: '144' }).waitFor()

    await first.getByLabel('A message').fill('<b>hi</b>')
    await first.getByText('Say it').click()
    await second.getByText('say("<b>hi</b>")').waitFor()
    expect(await second.locator('#log b').count()).toBe(0)

    await second.close()
    await first.getByText('Say it').waitFor({ state: 'detached' })
    expect(await first.locator('#kites .name').allTextContents()).toEqual(['node'])
  })
})
