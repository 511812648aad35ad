import { httpUrl } from './http.js'

export const MARKUP = '<img src=x onerror="document.title=1">'
export const PHONE = { viewport: { width: 360, height: 700 }, colorScheme: 'dark' }

/** A router's `auth` for keys such as `ada` and `ada@acme`. */
export function auth({ key }) {
  const [username, org] = key?.split('@') ?? []
  return username && username !== 'wrong' && { username, org }
}

export const login = (key) => ({ type: 'token', key })

export async function signIn(tab, key) {
  await tab.getByLabel('Token').fill(key)
  await tab.getByRole('button', { name: 'Sign in' }).click()
  await tab.getByRole('button', { name: 'Sign out' }).waitFor()
}

export async function openConsole(openTab, hub, key, options) {
  const tab = await openTab(httpUrl(hub, '/console'), options)
  if (key) await signIn(tab, key)
  return tab
}

export const openKite = (tab, name) => tab.locator('#kites button', { hasText: name }).first().click()

export async function openMethod(tab, name) {
  await tab
    .locator('.method summary')
    .filter({ has: tab.getByText(name, { exact: true }) })
    .click()
  return tab.getByRole('form', { name, exact: true })
}

export const button = (within, name) => within.getByRole('button', { name, exact: true })

/** The text of each cell of a table, but for its charts. */
export const rowsOf = (tab, name) =>
  tab
    .getByRole('table', { name, exact: true })
    .locator('tbody tr')
    .evaluateAll((rows) =>
      rows.map((row) =>
        [...row.children].map((cell) =>
          [...cell.childNodes]
            .filter((node) => node.nodeName !== 'svg')
            .map((node) => node.textContent)
            .join(''),
        ),
      ),
    )

export const focused = (tab) =>
  tab.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.textContent)

export const overflows = (tab) => tab.evaluate(() => document.documentElement.scrollWidth > innerWidth)

export const inView = (locator) =>
  locator.evaluate((node) => {
    const { x, y, width, height } = node.getBoundingClientRect()
    return node.contains(document.elementFromPoint(x + width / 2, y + height / 2))
  })

/** Saves a picture of the tab in the folder that `SCREENSHOT` names, if it is set. */
export const screenshot = (tab, name) =>
  process.env.SCREENSHOT && tab.screenshot({ path: `${process.env.SCREENSHOT}/${name}.png`, fullPage: true })
