import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { kite, range, readyKite, router, until } from './support/mesh.js'
import { natsServer } from './support/nats.js'
import { runScript, scratchFolder } from './support/process.js'
import { lacks } from './support/programs.mjs'
import { freePort, proxy } from './support/proxy.js'
import { certificate } from './support/tls.js'

const meshOf = (size, ...hubs) =>
  until(() => expect(hubs.map((hub) => hub.stats().routers)).toEqual(hubs.map(() => size)))

describe.skipIf(lacks('nats-server'))("a router's connection to NATS", () => {
  test('leaves no socket with a server that never answers, so the process exits after close()', async () => {
    const nats = await natsServer()
    nats.child.kill('SIGSTOP')
    const script = `
      import { Router } from 'kitemesh'
      const router = new Router({ cluster: { servers: '${nats.url}', timeout: 100 }, logger: (_, line) => console.log(line), logLevel: 'error' })
      await router.listen(0)
      await router.close()`
    expect(await runScript(script, [], { timeout: 15_000 })).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^Cannot reach NATS.*did not answer within 100 ms\n$/),
    })
  })

  test('is given up when the server stops reading, though the socket is full', async () => {
    const nats = await natsServer()
    const way = await proxy(nats.url)
    const [near, far] = [way, nats].map(({ url }) => router({ cluster: { servers: url, lease: 2000 }, logger() {} }))
    const hubs = await Promise.all([near, far])
    await meshOf(2, ...hubs)
    await readyKite({ url: hubs[1].url, id: 'callee', resumeWithin: 15_000 })
    const peers = range(6).map(() => kite({ url: hubs[0].url, resumeWithin: 15_000 }).peer('callee'))
    await Promise.all(peers.map((peer) => peer.tell('kite.ping')))
    way.freeze()
    const bytes = Buffer.alloc(4_000_000)
    const echoes = await Promise.all(peers.map((peer) => peer.tell('kite.echo', [bytes], { timeout: 20_000 })))
    expect(echoes.map((echo) => echo.length)).toEqual(peers.map(() => bytes.length))
  })

  test('moves to a server that it learnt of from the one that it was given', async () => {
    const port = await freePort()
    const seed = await natsServer(`cluster { name: c, listen: 127.0.0.1:${port} }`)
    const other = await natsServer(`cluster { name: c, listen: "127.0.0.1:-1", routes: ["nats://127.0.0.1:${port}"] }`)
    const hubs = [await router({ cluster: seed.url, logger() {} }), await router({ cluster: other.url })]
    await meshOf(2, ...hubs)
    await seed.close()
    await readyKite({ url: hubs[1].url, id: 'late' })
    const late = kite(hubs[0].url).peer('late')
    await until(async () => expect(await late.tell('kite.ping')).toBe('pong'))
  })

  test.skipIf(lacks('openssl'))('is made over TLS, to a server whose certificate is trusted', async () => {
    const { key, cert, ca } = certificate()
    const file = join(scratchFolder(), 'both.pem')
    writeFileSync(file, key + cert)
    const { port } = await natsServer(`tls { cert_file: "${file}", key_file: "${file}" }`)
    const servers = `tls://localhost:${port}`
    const lines = []
    await meshOf(1, await router({ cluster: { servers, tls: { ca } } }))
    await meshOf(0, await router({ cluster: servers, logger: (_, line) => lines.push(line) }))
    expect(lines[0]).toMatch(/^Cannot reach NATS/)
  })

  test.each([
    ['publish', /NATS refused: Permissions Violation for Publish to "kitemesh\./],
    ['subscribe', /NATS refused: Permissions Violation for Subscription to "kitemesh\./],
  ])('says once that its user may not %s', async (action, complaint) => {
    const users = `[{ user: a, password: b, permissions: { ${action}: { deny: ">" } } }]`
    const nats = await natsServer(`authorization { users: ${users} }`)
    const lines = []
    await router({
      cluster: { servers: nats.url, user: 'a', pass: 'b' },
      logLevel: 'error',
      logger: (_, line) => lines.push(line),
    })
    await until(() => expect(nats.stderr.match(/Violation/g).length).toBeGreaterThan(1))
    await until(() => expect(lines).toEqual([expect.stringMatching(complaint)]))
  })
})

test.skipIf(lacks('nats-server')).each([
  ['IP:127.0.0.1', true],
  ['DNS:localhost', false],
])('with tls://127.0.0.1, a certificate for %s is accepted: %s', async (names, accepted) => {
  const [folder, { cert, key, ca }] = [scratchFolder(), certificate(names)]
  writeFileSync(join(folder, 'both.pem'), key + cert)
  const { port } = await natsServer(`tls { cert_file: "${folder}/both.pem", key_file: "${folder}/both.pem" }`)
  const hub = await router({ cluster: { servers: `tls://127.0.0.1:${port}`, tls: { ca } }, logger() {} })
  expect(hub.stats().routers).toBe(Number(accepted))
})
