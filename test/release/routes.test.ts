import { describe, expect, test } from 'vitest'
import { request } from '../support/http.js'
import { keys } from '../support/keys.js'
import { closeAfter } from '../support/leaks.js'
import { listening } from '../support/mesh.js'
import { load, lost, RELEASE } from '../support/release.js'

// A listener cannot be asked for its routes, so they are listed. What each must answer is taken from the release.
const SOCKJS = ['GET /kite', 'GET /info', 'GET /kite/info', 'OPTIONS /kite/info', 'POST /kite/0/session/xhr']
const KONTROL = [
  ...SOCKJS,
  'GET /healthz',
  'GET /metrics',
  'POST /register {"url":"http://127.0.0.1:1/kite","kite":{"id":"go","name":"go"}}',
  'GET /heartbeat?id=go',
]
const ROUTER = [
  ...KONTROL,
  ...['', '/', '/app.js', '/style.css'].map((path) => `GET /console${path}`),
  'GET /api',
  'GET /api/openapi.json',
  'POST /api/article/read [{}]',
  'POST /api/article/count []',
  'POST /api/article/fail []',
  ...['POST', 'GET', 'PUT', 'DELETE'].flatMap((verb) => [`${verb} /article`, `${verb} /article/7`]),
  'POST /article/publish',
  'POST /article/7/publish',
]

const named = (name) => (given) => ({ [name]: given })
const methods = {
  ...Object.fromEntries(['create', 'read', 'update', 'delete', 'publish'].map((name) => [name, named(name)])),
  async *count() {
    yield 1
  },
  fail: () => Promise.reject(Object.assign(new Error('failed'), { code: 'E_FAIL' })),
}

/** The path to each value in some JSON, with its type. */
const shapeOf = (value, path = '') =>
  value && typeof value === 'object'
    ? Object.entries(value).flatMap(([key, each]) => shapeOf(each, `${path}.${Array.isArray(value) ? '*' : key}`))
    : [`${path}: ${typeof value}`]

/** The status and the media type, and then the fields of JSON, the names of metrics and events, or a one-word answer. */
async function answerOf(listener, route) {
  const [method, path, sent] = route.split(' ')
  const { status, headers, body } = await request(listener, path, { method, body: sent, redirect: 'manual' })
  const type = headers.get('content-type')?.split(';')[0]
  const json = path === '/register' && status === 200 && typeof body === 'string' ? JSON.parse(body) : body
  // OpenAPI's schemas of a body describe the routes, and may grow more exact.
  const fields = () => shapeOf(json).filter((field) => !/^\.paths\..*\.content\./.test(field))
  const content = typeof json === 'string' ? json.match(/^# TYPE .*|^event: .*|^\w+$/gm) : fields()
  return [`status ${status}`, ...(type ? [type] : []), ...(content ?? [])].map((fact) => `${method} ${path}: ${fact}`)
}

describe.skipIf(!RELEASE)('nothing that was released is gone from', () => {
  test.each([
    ['KiteServer', SOCKJS],
    ['KontrolServer', KONTROL],
    ['Router', ROUTER],
  ])('the HTTP routes of a %s', async (kind, routes) => {
    async function answers(folder) {
      const library = load(folder)
      const gateway = { resources: { article: { actions: { publish: 'POST' } } } }
      const listener = await listening(library[kind], kind === 'Router' ? { gateway } : {})
      await closeAfter(new library.Kite({ url: listener.url, name: 'article', methods })).ready()
      const facts = []
      for (const route of routes) facts.push(...(await answerOf(listener, route)))
      expect(facts.filter((fact) => /status 40[45]/.test(fact))).toEqual([])
      return facts
    }
    expect(await lost(answers)).toEqual([])
  })

  test.each(['Kite', 'KiteServer', 'KontrolServer', 'Router'])('the methods that a %s offers', async (kind) => {
    async function offered(folder) {
      const library = load(folder)
      const options = { hostMethods: true, ...(!kind.startsWith('Kite') && { keys, registerMachine: () => 'ada' }) }
      const [near, far] = load(folder, 'kitemesh/testing').memoryPair()
      const callee = closeAfter(new library[kind](kind === 'Kite' ? { ...options, transport: far } : options))
      callee.accept?.(far)
      const auth = options.keys && { type: 'token', key: await callee.issueToken('ada') }
      const described = await closeAfter(new library.Kite({ transport: near, auth })).tell('kite.methods')
      return described.map(({ name }) => name)
    }
    expect(await lost(offered)).toEqual([])
  })
})
