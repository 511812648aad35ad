import { once } from 'node:events'
import { request as httpRequest } from 'node:http'
import { Readable } from 'node:stream'
import { expect, test, vi } from 'vitest'
import { httpUrl, request } from '../support/http.js'
import { idle, readyKite, router } from '../support/mesh.js'
import { run } from '../support/process.js'

async function gateway(methods, options) {
  const hub = await router({
    gateway: { resources: { article: { kite: 'app', actions: { publish: 'POST' } } } },
    ...options,
  })
  const worker = await readyKite({ url: hub.url, name: 'app', methods })
  const post = (name, body, headers) => request(hub, `/api/app/${name}`, { method: 'POST', body, headers })
  const tell = (...args) => run(process.execPath, ['dist/node/cli.js', 'tell', '--url', hub.url, 'app', ...args])
  return { hub, worker, post, tell }
}

test('a File comes as a download, whose name stays text', async () => {
  const get = () => new File(['a,b\n'], 'ç"\r\nSet-Cookie: x/.csv', { type: 'text/csv' })
  const { post } = await gateway({ get })
  const { status, headers, body } = await post('get')
  expect([status, body]).toEqual([200, 'a,b\n'])
  expect(Object.fromEntries(headers)).toMatchObject({
    'content-type': 'text/csv',
    'content-disposition': `attachment; filename="____Set-Cookie_ x_.csv"; filename*=UTF-8''%c3%a7%22%0d%0aSet-Cookie%3a%20x%2f.csv`,
    'content-security-policy': "sandbox; default-src 'none'",
    'x-content-type-options': 'nosniff',
  })
})

test('a Blob that a browser would run comes as plain bytes', async () => {
  const { post } = await gateway({ get: (type) => new Blob(['<b>'], { type }) })
  for (const type of ['text/html', 'image/svg+xml', 'text/javascript', 'text/css', 'text/plain,text/html', '']) {
    const { headers, body } = await post('get', JSON.stringify(type))
    expect([headers.get('content-type'), body]).toEqual(['application/octet-stream', '<b>'])
  }
})

const UNFIT = [
  ['a function', () => () => {}],
  ['a stream', () => Readable.from(['a'])],
  ['a Blob', () => new Blob(['a'])],
]

test.each(UNFIT)('%s inside a result or an item is an error, by HTTP and on the command line', async (what, make) => {
  const { hub, worker, post, tell } = await gateway({
    get: () => ({ list: [make()] }),
    async *items() {
      yield 1
      yield { part: make() }
    },
  })
  const message = expect.stringContaining(`result.list[0] as JSON: it is ${what}`)
  expect(await post('get')).toMatchObject({ status: 500, body: { error: { type: 'sendError', message } } })
  expect((await post('items')).body).toMatch(
    new RegExp(`^data: 1\n\nevent: error\n.*item.part as JSON: it is ${what}.*\n\n$`),
  )
  await idle(worker, hub)
  expect(await tell('get')).toMatchObject({ code: 1, stdout: '', stderr: message })
})

test('a function as the whole result is an error, and the command line prints the content of a File', async () => {
  const { post, tell } = await gateway({ fn: () => () => {}, file: () => new File(['hi'], 'a.txt') })
  expect((await post('fn')).status).toBe(500)
  expect(await Promise.all([tell('file'), tell('file', '--json')])).toMatchObject([
    { stdout: 'hi' },
    { stdout: '"aGk="\n' },
  ])
})

test("a topic's events hold what `types` encodes, and an error in place of what JSON cannot hold", async () => {
  const User = { is: (value) => 'hash' in value, encode: ({ id }) => id, decode: (id) => ({ id, hash: 'secret' }) }
  const Task = { is: (value) => 'task' in value, encode: () => 0, decode: () => ({ run() {} }) }
  const { hub } = await gateway({}, { types: { User, Task } })
  const response = await fetch(httpUrl(hub, '/kite/topics/news'), { headers: { connection: 'close' } })
  for (const value of [{ task: 1 }, { id: 7, hash: 'secret' }, 'last']) await hub.topic('news').publish(value)
  let text = ''
  for await (const chunk of response.body) {
    text += Buffer.from(chunk)
    if (text.includes('last')) break
  }
  expect(text).toMatch(/event: error\ndata: .*message.value.run as JSON: it is a function.*"value":7,/s)
})

test('a path with an empty part reaches no resource', async () => {
  const handler = vi.fn()
  const { hub } = await gateway(
    Object.fromEntries(['create', 'read', 'update', 'delete', 'publish'].map((name) => [name, handler])),
  )
  // `fetch` would resolve the dots itself.
  const statusOf = async (method, path) => {
    const [response] = await once(httpRequest(httpUrl(hub, ''), { method, path, agent: false }).end(), 'response')
    return response.resume().statusCode
  }
  for (const method of ['DELETE', 'PUT', 'GET', 'POST'])
    for (const path of ['/article/', '/article/?a=1', '/article//', '/article/7/', '/article/.', '/article/%2e%2E'])
      expect(await statusOf(method, path), `${method} ${path}`).toBe(404)
  expect(await statusOf('POST', '/article//publish')).toBe(404)
  expect(handler).not.toHaveBeenCalled()
  expect([await statusOf('DELETE', '/article'), await statusOf('DELETE', '/article/7')]).toEqual([200, 200])
})

test('an invalid Date is not made null, and a body that is not in its charset is refused', async () => {
  const { post } = await gateway({ date: () => new Date(Number.NaN), echo: (text) => text })
  expect((await post('date')).body).toBe('Invalid Date')
  const headers = { 'content-type': 'application/json; charset=shift_jis' }
  expect((await post('echo', Buffer.from([0x22, 0xfd, 0x22]), headers)).status).toBe(400)
})
