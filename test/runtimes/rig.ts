import { join } from 'node:path'
import { build } from 'esbuild'
import * as core from 'kitemesh'
import * as sealing from 'kitemesh/sealed'
import { expect } from 'vitest'
import { readyKite, router } from '../support/mesh.js'
import { ROOT, start } from '../support/process.js'
import { proxy } from '../support/proxy.js'
import { newestNode } from './newest-node.mjs'
import scenario from './programs/scenario.cjs'

export const { EXPECTED } = scenario
export const HERE = join(ROOT, 'test/runtimes')
export const tool = (name) => (name === 'node' ? newestNode() : join(HERE, 'node_modules/.bin', name))
export const program = (name) => join(HERE, 'programs', name)

/** No update checks and no telemetry. */
export const env = { DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1', NO_COLOR: '1' }

const library = { ...core, ...sealing }

/** A router and its callees in this process, for a client that runs elsewhere. */
export async function meshUrl() {
  const { url } = await router()
  const wire = await proxy(url)
  for (const options of await scenario.callees(library, wire.cut)) await readyKite({ ...options, url })
  return wire.url
}

/** The client in this process, for listeners that run elsewhere. */
export async function playAt({ url, sealedUrl }) {
  const wire = await proxy(url)
  return scenario.play(library, { url: wire.url, sealedUrl, cut: wire.cut })
}

/** Runs programs/roles.mjs, or a bundle of it, through the scenario. It must then exit by itself, and have said nothing else. */
export async function expectRole(role, [command, ...args], options = {}) {
  const child = start(command, [...args, role, role === 'client' ? await meshUrl() : ''], { env, ...options })
  const report = JSON.parse(await child.printed(/^\{.*\}$/m))
  expect(role === 'client' ? report : await playAt(report)).toEqual(EXPECTED)
  if (role === 'router') {
    const http = report.url.replace('ws', 'http')
    expect(await (await fetch(`${http}/console/app.js`)).text()).toContain('kite.methods')
    expect(await (await fetch(`${http}/metrics`)).text()).toContain('kitemesh_kites')
    expect(await (await fetch(`${http}/api/plain/square`, { method: 'POST', body: '3' })).json()).toBe(9)
  }
  child.child.stdin.end()
  expect([await child.exited, child.stderr]).toEqual([0, ''])
}

/** esbuild's ES modules cannot otherwise load a package that requires one of Node's own. */
const REQUIRE =
  "import { createRequire as makeRequire } from 'node:module'; const require = makeRequire(import.meta.url);"

export async function bundle(name, outfile, options) {
  const banner = options.platform === 'node' && options.format === 'esm' ? { js: REQUIRE } : {}
  const { warnings } = await build({ entryPoints: [program(name)], outfile, bundle: true, banner, ...options })
  expect(warnings).toEqual([])
  return outfile
}
