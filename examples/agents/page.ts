// The dashboard. Each tab is a kite of the signed-in user, and sees only that user's organisation.
import { Kite, type Listing, method } from 'kitemesh'
import type { ApiMethods } from './api.js'
import { fromServices, type Job, outputOf, type Session } from './shared.js'

const find = (selector: string, within: ParentNode = document) => within.querySelector(selector) as HTMLElement
const fromTemplate = (id: string) =>
  (find(id) as HTMLTemplateElement).content.firstElementChild?.cloneNode(true) as HTMLElement
const showError = (error: Error) => find('#error').replaceChildren(error.message)

const user = new URLSearchParams(location.search).get('user') ?? 'ada'
async function session(): Promise<Session> {
  const response = await fetch(`/session?${new URLSearchParams({ user })}`)
  if (!response.ok) throw new Error(`Could not sign in as ${user}`)
  return response.json()
}
addEventListener('unhandledrejection', ({ reason }) => showError(reason))

const methods = {
  /** Every tab of the user is asked. When one answers, the signal aborts in the others. */
  approve: method({ auth: fromServices }, ({ signal }, question: string) => {
    const prompt = find('#approvals').appendChild(fromTemplate('#approval'))
    find('span', prompt).textContent = question
    return new Promise<boolean>((resolve, reject) => {
      find('.yes', prompt).onclick = () => resolve(true)
      find('.no', prompt).onclick = () => resolve(false)
      signal.onabort = () => reject(signal.reason)
    }).finally(() => prompt.remove())
  }),
}
export type DashboardMethods = typeof methods

const me = new Kite({
  url: (await session()).url,
  auth: async () => ({ type: 'token', key: (await session()).token }),
  name: 'dashboard',
  methods,
})
me.on('state', (state) => find('#state').replaceChildren(state))
const api = me.peer<ApiMethods>({ name: 'api', username: 'services' }).remote

function agentRow({ id, labels, tenant }: Listing): HTMLElement {
  const row = fromTemplate('#agent')
  find('b', row).textContent = labels?.host ?? id
  find('span', row).textContent = `${labels?.os}, ${tenant}`
  find('button', row).onclick = () => api.deploy(id).then(() => find('#error').replaceChildren(), showError)
  return row
}

async function showJob({ id, host, startedBy }: Job): Promise<void> {
  const card = fromTemplate('#job')
  find('h3', card).textContent = `${startedBy} deploys on ${host}`
  find('#jobs').prepend(card)
  const output = await me.topic<string>(outputOf(id)).subscribe({ after: 'start' })
  for await (const { value } of output) find('pre', card).append(`${value}\n`)
}

find('#user').textContent = user

const agents = await me.kontrol.watchKites({ query: { name: 'agent' } })
const showAgents = () => find('#agents').replaceChildren(...agents.kites.map(agentRow))
agents.changes.on('register', showAgents).on('deregister', showAgents)

const jobs = await me.topic<Job>('jobs').subscribe({ last: 10, presence: true })
const showTeam = () =>
  find('#team').replaceChildren([...new Set(jobs.members.map(({ username }) => username))].sort().join(', '))
jobs.on('join', showTeam).on('leave', showTeam)
showTeam()
for await (const { value } of jobs) showJob(value).catch(showError)
