// What a customer runs on its own machines. It dials out, so it works behind NAT.
import { setTimeout as pause } from 'node:timers/promises'
import { Kite, method } from 'kitemesh'
import { fromServices, outputOf } from './shared.js'

const STEPS = {
  build: ['Fetching the source', 'Installing packages', 'Compiling', 'Running the tests', 'Built'],
  release: ['Uploading', 'Switching traffic', 'Released'],
}

export async function startAgent(url: string, key: string, labels: Record<string, string>) {
  const methods = {
    // Only the API may start a step, or a teammate could release with no approval.
    run: method({ auth: fromServices }, async (_ctx, job: string, step: keyof typeof STEPS) => {
      for (const line of STEPS[step]) {
        await pause(400) // the real work goes here
        await agent.topic<string>(outputOf(job)).publish(line)
      }
    }),
  }
  const agent: Kite = new Kite({ url, auth: { type: 'kiteKey', key }, name: 'agent', labels, methods })
  await agent.ready()
  return methods
}

export type AgentMethods = Awaited<ReturnType<typeof startAgent>>
