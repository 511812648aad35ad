import { describe, expect, test } from 'vitest'
import { useChromium } from '../support/browser.js'
import { auth, button, login, MARKUP, openConsole, openKite, rowsOf, screenshot, signIn } from '../support/console.js'
import { failure, readyKite, router, until } from '../support/mesh.js'
import { lacks } from '../support/programs.mjs'

/** Two tenants, each with an agent that calls the shared API and publishes to a topic. */
async function mesh() {
  const hub = await router({ auth, tenant: ({ org }) => org, shared: ['services'], operators: ['ops'], topics: true })
  const as = (key, id, name, labels) =>
    readyKite({ url: hub.url, auth: login(key), id, name, labels, methods: { work() {} } })
  await as('services', 'api', 'api')
  // One username in both, which must not make them one user.
  const acme = await as('ada@acme', 'acme-1', 'agent', { os: 'linux' })
  const globex = await as('ada@globex', 'globex-1', 'agent', { os: MARKUP })
  for (const agent of [acme, globex]) {
    await agent.peer('api').tell('work')
    await agent.topic('jobs').publish(`from ${agent.id}`)
  }
  return { hub, acme }
}

const listed = (tab, texts) =>
  until(async () => expect(await tab.locator('#kites :is(h3, b)').allTextContents()).toEqual(texts))

describe.skipIf(lacks('chromium'))('the console, among tenants', () => {
  const openTab = useChromium()

  test('shows an operator every tenant, and who was stopped at a border', async () => {
    const { hub, acme } = await mesh()
    const tab = await openConsole(openTab, hub, 'ops')
    await listed(tab, ['Shared, or of no tenant', 'api', 'acme', 'agent', 'globex', 'agent'])
    await tab.getByRole('img', { name: 'A map of 3 kites and 2 circuits' }).waitFor()
    await failure(acme.topic('jobs', { tenant: 'globex' }).publish('across'))
    await until(async () =>
      expect((await rowsOf(tab, 'Denials'))[0].slice(1, 3)).toEqual(['tenant', 'ada · acme acme-1']),
    )
    await screenshot(tab, 'tenants')
    await openKite(tab, 'api')
    await until(async () =>
      expect((await rowsOf(tab, 'Callers')).map(([, user]) => user)).toEqual(['ada · globex', 'ada · acme']),
    )
    await tab.getByLabel('Search').fill('os=linux')
    await listed(tab, ['acme', 'agent'])
    await tab.getByLabel('Search').fill('globex')
    await listed(tab, ['globex', 'agent'])
    await openKite(tab, 'agent')
    await tab.getByText(`os=${MARKUP}`).waitFor()
  })

  test('shows a tenant nothing of another, in any view', async () => {
    const { hub, acme } = await mesh()
    const tab = await openConsole(openTab, hub)
    let received = ''
    tab.on('websocket', (socket) =>
      socket.on('framereceived', ({ payload }) => {
        received += payload
      }),
    )
    await signIn(tab, 'ada@acme')
    await listed(tab, ['Shared, or of no tenant', 'api', 'acme', 'agent'])
    await tab.getByText('2 kites, 1 circuit').waitFor()
    await openKite(tab, 'api')
    await tab.getByText("Only a kite's own user and operators may see its calls").waitFor()
    await openKite(tab, 'agent')
    await tab.getByText('No calls.').waitFor()
    await tab.getByRole('button', { name: 'jobs' }).click()
    await tab.getByText('"from acme-1"').waitFor()
    expect(await tab.getByRole('button', { name: 'Overview' }).count()).toBe(0)
    expect([received.includes('acme-1'), received.includes('globex')]).toEqual([true, false])
    expect(await failure(acme.tell('kite.activityOf', 'globex-1'))).toMatchObject({ type: 'peerNotFound' })
  })

  test("lets a shared user follow each tenant's topics", async () => {
    const { hub } = await mesh()
    const tab = await openConsole(openTab, hub, 'services')
    await tab.getByRole('button', { name: 'jobs globex' }).click()
    await tab.getByText('"from globex-1"').waitFor()
    await tab.getByLabel('Name of a topic').fill('jobs')
    await tab.getByLabel('Tenant of the topic').fill('acme')
    await button(tab, 'Follow').click()
    await tab.getByText('"from acme-1"').waitFor()
  })
})
