import { once } from 'node:events'
import { serve } from '@hono/node-server'
import Fastify from 'fastify'
import { Hono } from 'hono'
import { Kite, KiteServer } from 'kitemesh'

async function visit(server: KiteServer): Promise<void> {
  const url = String(server.url)
  const kite = new Kite(url)
  console.log(await kite.tell('kite.ping'), await (await fetch(new URL('/', url.replace('ws', 'http')))).text())
  await Promise.all([kite.close(), server.close()])
}

const hono = serve({
  fetch: new Hono().get('/', (context) => context.text('hono')).fetch,
  hostname: '127.0.0.1',
  port: 0,
})
await once(hono, 'listening')
await visit(new KiteServer().attach(hono, { path: '/mesh' }))
hono.close()

const fastify = Fastify().get('/', () => 'fastify')
const server = new KiteServer().attach(fastify.server, { path: '/mesh' })
await fastify.listen({ host: '127.0.0.1', port: 0 })
await visit(server)
await fastify.close()
