import { describe, expect, test } from 'vitest'
import { failure, PATHS, readyKite, router, server, until } from './support/mesh.js'

const auth = ({ key }) => ({ username: key })
const as = (key) => ({ type: 'name', key })
const thrown = new Error('no database')
const methods = { save: () => Promise.reject(thrown) }

function recorder() {
  const lines = []
  const logger = (level, message, fields) => lines.push({ level, message, fields })
  const find = (text) => until(() => lines.find(({ message }) => message.includes(text)) ?? expect.unreachable(text))
  return { find, options: { logger, logLevel: 'debug' } }
}

test("a handler's failure names the caller, the method and the error", async () => {
  const { find, options } = recorder()
  const { url } = await router({ auth })
  await readyKite({ url, auth: as('ada'), name: 'store', methods, ...options })
  const me = await readyKite({ url, auth: as('ada'), id: 'tab-1' })
  await failure(me.peer({ name: 'store' }).tell('save'))
  const { message, fields } = await find('The method "save" failed')
  expect(fields).toEqual({ user: 'ada', kite: 'tab-1', method: 'save', error: thrown })
  expect(fields.error).toBe(thrown)
  expect(message).toContain('[user="ada" kite="tab-1" method="save"]')
})

test("the lines of a session's life name its kite", async () => {
  const { find, options } = recorder()
  const listener = await server({ auth, ...options })
  listener.on('connection', (connection) => connection.on('close', () => Promise.reject(thrown)))
  const me = await readyKite({ url: listener.url, auth: as('ada'), id: 'tab-1' })
  await me.close()
  for (const text of ['Linked to', 'The session with', 'An event listener failed'])
    expect((await find(text)).fields).toMatchObject({ user: 'ada', kite: 'tab-1' })
})

describe.each(PATHS)('%s', (_, connect) => {
  test('a one-way message that is refused is logged at both ends, with the other kite and the method', async () => {
    const [here, there] = [recorder(), recorder()]
    const { to } = await connect({ id: 'callee-1', ...there.options }, { id: 'caller-1', ...here.options })
    to.send('missing')
    expect((await there.find('was refused')).fields).toMatchObject({ kite: 'caller-1', method: 'missing' })
    expect((await here.find('was refused')).fields).toMatchObject({ kite: 'callee-1', method: 'missing' })
  })
})

test('an object logger gets the message alone, with the fields in it', async () => {
  const calls = []
  const { url } = await server({ auth, methods, logger: { error: (...args) => calls.push(args) } })
  await failure((await readyKite({ url, auth: as('ada'), id: 'tab-1' })).tell('save'))
  expect(calls).toEqual([[expect.stringContaining('[user="ada" kite="tab-1" method="save"]')]])
})
