import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { keys, otherKeys, sign } from '../support/keys.js'
import { closeAfter } from '../support/leaks.js'
import { failure, listening, until } from '../support/mesh.js'
import { ROOT, scratchFolder } from '../support/process.js'
import { cli, mixes, RELEASE, readyKiteOf, VERSIONS } from '../support/release.js'

const FOLDERS = { released: RELEASE, current: ROOT }

const whoOf = (version) => ({ who: VERSIONS[version].method((ctx) => ctx.identity.username) })

async function printed(version, args, env) {
  const { code, stdout, stderr } = await cli(FOLDERS[version], args, env)
  expect([code, stderr]).toEqual([0, ''])
  return stdout.trim()
}

/** The user as whom a kite with these credentials is seen by another. */
async function userOf(version, url, auth) {
  const kite = await readyKiteOf(version, { url, auth, methods: whoOf(version) })
  return (await readyKiteOf(version, { url, auth })).peer(kite.id).remote.who()
}

describe.skipIf(!RELEASE)('credentials', () => {
  describe.each(mixes(2))('that the %s code wrote work in the %s code', (writer, reader) => {
    test('a key pair, a kite.key and a token from the API', async () => {
      const folder = scratchFolder()
      const pair = await VERSIONS[writer].generateKeys(folder)
      const issuer = await listening(VERSIONS[writer].Router, { keys: folder })
      const kiteKey = { type: 'kiteKey', key: await issuer.issueKiteKey('ada') }
      const token = { type: 'token', key: await issuer.issueToken('bob') }
      for (const given of [folder, pair]) {
        const { url } = await listening(VERSIONS[reader].Router, { keys: given })
        expect([await userOf(reader, url, kiteKey), await userOf(reader, url, token)]).toEqual(['ada', 'bob'])
      }
    })

    test('a key pair, a kite.key and a token from the command line', async () => {
      const env = { KITE_HOME: scratchFolder() }
      const [folder, file] = ['keys', 'kite.key'].map((name) => join(env.KITE_HOME, name))
      await printed(writer, ['keygen'], env)
      const { url } = await listening(VERSIONS[reader].Router, { keys: folder })
      await printed(writer, ['token', 'ada', '--kite-key', '--url', url, '--out', file], env)

      const { credentials, claims } = VERSIONS[reader].readKiteKey(file)
      expect(claims).toEqual(VERSIONS[writer].readKiteKey(file).claims)
      expect(claims).toMatchObject({ sub: 'ada', kontrolKey: readFileSync(join(folder, 'public.pem'), 'utf8').trim() })
      expect(await userOf(reader, url, credentials)).toBe('ada')
      for (const version of [writer, reader]) {
        const key = await printed(version, ['token', 'bob'], env)
        expect(await userOf(reader, url, { type: 'token', key })).toBe('bob')
      }

      await readyKiteOf(writer, { url, auth: credentials, name: 'desk', methods: whoOf(writer) })
      expect(await printed(reader, ['tell', 'desk', 'who', '--url', url, '--json'], env)).toBe('"ada"')
    })
  })

  describe.each(mixes(2))('of a %s kite at a %s router', (kiteIs, routerIs) => {
    test('are renewed before they lapse', async () => {
      const renewals = []
      const auth = ({ key }) => renewals.push(key) && { username: 'ada', expiresAt: Date.now() + 1000 }
      const router = await listening(VERSIONS[routerIs].Router, { auth })
      const kite = await readyKiteOf(kiteIs, {
        url: router.url,
        auth: () => ({ type: 'token', key: `token ${renewals.length}` }),
      })
      const [connection] = router.connections
      const lapse = connection.identity.expiresAt
      await until(() => expect(connection.identity.expiresAt).toBeGreaterThan(lapse + 1000))
      expect(renewals.slice(0, 2)).toEqual(['token 0', 'token 1'])
      expect([await kite.tell('kite.ping'), router.stats().resumptions]).toEqual(['pong', 0])
      expect(router.connections.map(({ id }) => id)).toEqual([connection.id])
    })

    test('are refused when another key signed them', async () => {
      const { url } = await listening(VERSIONS[routerIs].Router, { keys: otherKeys })
      const auth = { type: 'token', key: await sign({ aud: '/' }) }
      expect(await failure(readyKiteOf(kiteIs, { url, auth, logger() {} }))).toMatchObject({
        type: 'authenticationError',
      })
    })
  })

  test.each(mixes(3))('take a %s kite by a %s kontrol to a %s server', async (kiteIs, kontrolIs, serverIs) => {
    const kontrol = await listening(VERSIONS[kontrolIs].KontrolServer, { keys })
    const dial = { url: kontrol.url, auth: { type: 'kiteKey', key: await kontrol.issueKiteKey('ada') } }
    const options = { name: 'desk', auth: { publicKey: keys.publicKey }, kontrol: dial, methods: whoOf(serverIs) }
    const server = await listening(VERSIONS[serverIs].KiteServer, options)
    const me = await readyKiteOf(kiteIs, dial)
    const listed = closeAfter(me.kontrol.createKite(await me.kontrol.fetchKite({ query: { name: 'desk' } })))
    const auth = { type: 'token', key: await me.kontrol.getToken({ name: 'desk' }) }
    const callers = [me.peer({ name: 'desk' }), listed, await readyKiteOf(kiteIs, { url: server.url, auth })]
    expect(await Promise.all(callers.map(({ remote }) => remote.who()))).toEqual(['ada', 'ada', 'ada'])
    expect(await me.kontrol.getKey()).toBe(keys.publicKey)
  })
})
