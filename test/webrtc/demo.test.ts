import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { start } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { useIsolatedChromium } from '../support/webrtc.js'

describe.skipIf(lacks('chromium'))('the demo', () => {
  const openTab = useIsolatedChromium()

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

    await first.locator('.card', { hasText: 'Browser tab' }).getByText('direct').waitFor()
    await first.locator('.card', { hasText: 'Node process' }).getByText('relayed').waitFor()
    const buffer = randomBytes(3_000_000)
    await first
      .getByLabel('Send a file')
      .setInputFiles({ name: 'noise.bin', mimeType: 'application/octet-stream', buffer })
    await first.getByText('3,000,000 bytes received').waitFor()
    const [download] = await Promise.all([second.waitForEvent('download'), second.getByText('Save noise.bin').click()])
    expect(readFileSync(await download.path()).equals(buffer)).toBe(true)

    await second.close()
    await first.getByText('Say it').waitFor({ state: 'detached' })
    expect(await first.locator('#kites .name').allTextContents()).toEqual(['node'])
  })

  test('greets its tabs again after a restart, and says when a file has broken off', async () => {
    const launch = (PORT) => start(process.execPath, ['--import', 'tsx', 'examples/demo/server.ts'], { env: { PORT } })
    const demo = launch('0')
    const url = await demo.printed(/http:\S+/)
    const [sender, receiver] = [await openTab(url), await openTab(url)]
    await receiver.getByText('your window is').waitFor()
    await demo.close()
    await launch(new URL(url).port).printed(/http:\S+/)
    await receiver.getByText('your window is').nth(1).waitFor()
    await sender.getByText('your window is').nth(1).waitFor()

    await sender.evaluate(() => {
      File.prototype.stream = () => new ReadableStream({ start: (stream) => stream.enqueue(new Uint8Array(1)) })
    })
    const file = { name: 'stalled.bin', mimeType: 'application/octet-stream', buffer: randomBytes(2) }
    await sender.getByLabel('Send a file').setInputFiles(file)
    await receiver.locator('#log progress').waitFor()
    await sender.goto('about:blank')
    await receiver.locator('#log .failed', { hasText: 'stalled.bin' }).waitFor()
    expect(await receiver.locator('#log progress').count()).toBe(0)
  })
})
