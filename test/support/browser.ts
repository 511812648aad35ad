import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { chromium } from 'playwright-core'
import { afterAll, beforeAll, expect } from 'vitest'
import { closeAfter } from './leaks.js'
import { ROOT } from './process.js'
import { findProgram } from './programs.mjs'

const QUIET = ['--disable-quic', '--disable-background-networking', '--disable-component-update', '--disable-sync']

/** Launches Chromium for a suite. Gives a function that opens a tab, on a page that has the script build unless a URL is given. */
export function useChromium(args = [], prepare, launch) {
  let browser
  const site = createServer((request, response) => {
    const script = /^\/[\w.-]+\.js$/.test(request.url)
    response.setHeader('Content-Type', script ? 'text/javascript' : 'text/html')
    response.end(
      script
        ? readFileSync(join(ROOT, 'dist', request.url))
        : `<script src="/kitemesh${prepare ? '.full' : ''}.min.js"></script>`,
    )
  })
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: findProgram('chromium'), args: [...QUIET, ...args], ...launch })
    await once(site.listen(0, '127.0.0.1'), 'listening')
  })
  afterAll(async () => {
    await browser?.close()
    site.close()
  })
  return async (url, options) => {
    const context = await browser.newContext(options)
    await prepare?.(context)
    const page = await context.newPage()
    const errors = []
    page.on('pageerror', (error) => errors.push(error.message))
    closeAfter({
      async close() {
        await context.close()
        site.closeAllConnections()
        expect(errors).toEqual([])
      },
    })
    await page.goto(url ?? `http://127.0.0.1:${site.address().port}`)
    return page
  }
}
