import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import express from 'express'
import { describe, expect, test } from 'vitest'
import { closeAfter } from '../support/leaks.js'
import { gate } from '../support/mesh.js'
import { run, scratchFolder, start } from '../support/process.js'
import { findProgram, lacks } from '../support/programs.mjs'
import { bundle, EXPECTED, env, expectRole, meshUrl, playAt, program, tool } from './rig.js'

const ROLES = ['client', 'server', 'router']

describe.each([
  ['node', [], ROLES],
  ['bun', [], [...ROLES, 'Bun.serve']],
  ['deno', ['run', '--no-lock', '--allow-net=127.0.0.1', '--allow-read', '--allow-env', '--allow-sys'], ROLES],
])('%s', (name, args, roles) => {
  test.each(roles)('as %s', (role) => expectRole(role, [tool(name), ...args, program('roles.mjs')]))
})

// The first has no FinalizationRegistry. Neither has Node's modules turned on by a flag.
test.each(['2024-01-01', '2026-12-01'])('workerd dials and accepts, with the compatibility date %s', async (date) => {
  const cwd = scratchFolder()
  await bundle('worker.mjs', join(cwd, 'worker.js'), { format: 'esm', conditions: ['workerd', 'worker', 'browser'] })
  writeFileSync(
    join(cwd, 'config.capnp'),
    `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (
      sockets = [(name = "http", address = "127.0.0.1:0", http = (), service = "main")],
      services = [
        (name = "internet", network = (allow = ["local"])),
        (name = "main", worker = (
          modules = [(name = "worker", esModule = embed "worker.js")],
          compatibilityDate = "${date}",
          durableObjectNamespaces = [(className = "Hub", uniqueKey = "hub")],
          durableObjectStorage = (inMemory = void),
          bindings = [(name = "HUB", durableObjectNamespace = "Hub")],
        )),
      ],
    );`,
  )
  const child = start(tool('workerd'), ['serve', 'config.capnp', '--control-fd=1'], { cwd })
  const host = `127.0.0.1:${await child.printed(/(?<="port":)\d+/)}`
  const played = await fetch(`http://${host}/play?url=${await meshUrl()}`)
  expect(await played.text(), child.stderr).toBe(JSON.stringify(EXPECTED))
  expect(await playAt({ url: `ws://${host}/plain`, sealedUrl: `ws://${host}/sealed` })).toEqual(EXPECTED)
})

/** All but loopback goes to a proxy that is not there. */
const FIREFOX = {
  'network.proxy.type': 1,
  'network.proxy.socks': '127.0.0.1',
  'network.proxy.socks_port': 1,
  'network.proxy.socks_remote_dns': true,
  'network.proxy.socks5_remote_dns': true,
  'network.proxy.allow_bypass': false,
  'network.proxy.failover_direct': false,
  'network.captive-portal-service.enabled': false,
  'network.connectivity-service.enabled': false,
  'network.trr.mode': 5,
  'app.update.enabled': false,
  'datareporting.policy.dataSubmissionEnabled': false,
  'toolkit.telemetry.enabled': false,
}

test.skipIf(lacks('firefox'))('Firefox runs a page that Vite has built', async () => {
  const [site, profile, reported] = [scratchFolder(), scratchFolder(), gate()]
  const built = await run(
    tool('vite'),
    ['build', program(''), '--outDir', site, '--emptyOutDir', '--logLevel', 'warn'],
    { env },
  )
  expect(built).toEqual({ code: 0, stdout: '', stderr: '' })
  const app = express().use(express.static(site))
  const http = app
    .post('/report', async (request, response) => response.end() && reported.open(await json(request)))
    .listen(0, '127.0.0.1')
  await once(http, 'listening')
  closeAfter({ close: () => http.close().closeAllConnections() })
  const preferences = Object.entries(FIREFOX).map((pair) => `user_pref(${JSON.stringify(pair).slice(1, -1)});\n`)
  writeFileSync(join(profile, 'user.js'), preferences.join(''))
  const page = `http://127.0.0.1:${http.address().port}/?url=${await meshUrl()}`
  start(findProgram('firefox'), ['--headless', '--no-remote', '--profile', profile, page], { env: { HOME: profile } })
  expect(await reported.opened).toEqual(EXPECTED)
})
