// The one API that all organisations share. It may reach every tenant, so each query and topic names the caller's.
import { randomUUID } from 'node:crypto'
import { Kite, KiteError, method } from 'kitemesh'
import type { AgentMethods } from './agent.js'
import type { DashboardMethods } from './page.js'
import { type Job, outputOf } from './shared.js'

const APPROVAL_TIMEOUT = 10 * 60_000

export async function startApi(url: string, key: string) {
  /** Builds, asks the user who started the job, and releases. Gives the last line of the output. */
  async function runJob(job: Job, agentId: string, tenant: string): Promise<string> {
    const agent = api.peer<AgentMethods>({ id: agentId, tenant }).with({ timeout: 0 })
    const tabs = api.peer<DashboardMethods>({ name: 'dashboard', username: job.startedBy, tenant })
    await agent.run(job.id, 'build')
    if (!(await tabs.first('approve', `Release on ${job.host}?`, { timeout: APPROVAL_TIMEOUT })))
      return `Rejected by ${job.startedBy}`
    await agent.run(job.id, 'release')
    return `Done, with the approval of ${job.startedBy}`
  }

  const methods = {
    /** Starts a job on one of the caller's agents. It goes on whatever becomes of the caller's tab. */
    deploy: method(async ({ identity }, agentId: string) => {
      if (typeof identity?.tenant !== 'string')
        throw new KiteError('You are in no organisation', { type: 'permissionDenied' })
      const { tenant, username } = identity
      const agent = await api.kontrol.fetchKite({ query: { name: 'agent', id: agentId, tenant } })
      const job: Job = { id: randomUUID(), host: agent.labels?.host ?? agent.hostname, startedBy: username }
      await api.topic<Job>('jobs', { tenant }).publish(job)
      runJob(job, agent.id, tenant)
        .catch((error) => `Failed: ${error.message}`)
        .then((line) => api.topic<string>(outputOf(job.id), { tenant }).publish(line))
        .catch(console.error)
      return job.id
    }),
  }
  const api: Kite = new Kite({ url, auth: { type: 'kiteKey', key }, name: 'api', methods })
  await api.ready()
  return methods
}

export type ApiMethods = Awaited<ReturnType<typeof startApi>>
