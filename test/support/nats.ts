import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect } from '@nats-io/transport-node'
import { expect } from 'vitest'
import { until } from './mesh.js'
import { scratchFolder, start } from './process.js'
import { findProgram } from './programs.mjs'
import { freePort, slowProxy } from './proxy.js'

/** It has JetStream, with its data in `data`, unless that is false, as it is by default in a cluster. */
export async function natsServer(config = '', port = -1, data = !config.includes('cluster {') && scratchFolder()) {
  const file = join(scratchFolder(), 'nats.conf')
  const jetstream = data ? `\njetstream { store_dir: ${JSON.stringify(data)} }` : ''
  writeFileSync(file, config + jetstream)
  const running = start(findProgram('nats-server'), ['-a', '127.0.0.1', '-p', String(port), '-c', file])
  running.port = Number(await running.printed(/client connections on 127\.0\.0\.1:(\d+)/))
  running.url = `nats://127.0.0.1:${running.port}`
  await running.printed(/Server is ready/)
  running.reload = async (changed) => {
    const reloads = () => running.stderr.split('Reloaded server configuration').length
    const before = reloads()
    writeFileSync(file, changed + jetstream)
    running.child.kill('SIGHUP')
    await until(() => expect(reloads()).toBeGreaterThan(before))
  }
  running.again = () => natsServer(config, running.port, data)
  return running
}

/** Servers of one NATS cluster, each with a route to every other. `roundTrip` slows the routes. */
export async function natsCluster(count, { config = '', roundTrip = 0, jetstream = false } = {}) {
  const [servers, addresses] = [[], []]
  while (addresses.length < count) {
    const direct = `nats://127.0.0.1:${await freePort()}`
    addresses.push([direct, roundTrip ? (await slowProxy(direct, { roundTrip })).url : direct])
  }
  for (const [at, own] of addresses.entries()) {
    const [listen, advertise] = own.map((url) => new URL(url).host)
    // JetStream wants a route in every server's configuration.
    const routes = (at ? addresses.slice(0, at) : addresses.slice(1, 2)).map(([, route]) => route)
    const cluster = `name: c, listen: "${listen}", advertise: "${advertise}", routes: ${JSON.stringify(routes)}`
    servers.push(
      await natsServer(`${config}\nserver_name: s${at}\ncluster { ${cluster} }`, -1, jetstream && scratchFolder()),
    )
  }
  // A message from each server reaches all, once the routes are up.
  const clients = await Promise.all(servers.map(({ url }) => connect({ servers: url })))
  const heard = new Set()
  for (const [to, client] of clients.entries())
    client.subscribe('route.*', { callback: (_, { subject }) => void heard.add(`${subject}.${to}`) })
  await until(() => {
    for (const [from, client] of clients.entries()) client.publish(`route.${from}`)
    expect(heard.size).toBe(count ** 2)
  }).finally(() => Promise.all(clients.map((client) => client.close())))
  return servers
}
