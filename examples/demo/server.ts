// A router, a Node kite and a web page on one port. Each tab that opens the page is a kite too.
import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { Kite, Router } from 'kitemesh'
import { nodeMethods } from './methods.js'

const here = (file: string): string => fileURLToPath(new URL(file, import.meta.url))
const bundle = await build({ entryPoints: [here('page.ts')], bundle: true, format: 'esm', write: false })
const files = new Map([
  ['/', ['text/html', await readFile(here('index.html'), 'utf8')]],
  ['/style.css', ['text/css', await readFile(here('style.css'), 'utf8')]],
  ['/page.js', ['text/javascript', bundle.outputFiles[0]?.text]],
])

const http = createServer((request, response) => {
  const [type = 'text/plain', body] = files.get(request.url?.split('?')[0] ?? '') ?? []
  response.writeHead(body ? 200 : 404, { 'Content-Type': `${type}; charset=utf-8` }).end(body ?? 'Not found')
})
// Where the usual port is taken, any free one will do.
await once(http.listen(Number(process.env.PORT ?? 3210), '127.0.0.1'), 'listening').catch(() =>
  once(http.listen(0, '127.0.0.1'), 'listening'),
)

const router = new Router().attach(http, { path: '/mesh' })

// The server calls into each tab: once to ask it something, then every second to set its clock.
// Tabs that are open already connect at once, so nothing is awaited before this listener is added.
router.on('connection', async (connection) => {
  if (!connection.kite.canCall('viewport')) return
  const clock = setInterval(() => connection.kite.send('clock', new Date()), 1000)
  connection.on('close', () => clearInterval(clock))
  connection.kite.send('clock', new Date())
  const { width, height } = await connection.kite.tell<{ width: number; height: number }>('viewport')
  connection.kite.send('say', `Welcome, ${connection.info.name}. You tell me that your window is ${width} × ${height}.`)
})

const node = new Kite({ url: router.url, name: 'node', environment: 'node', methods: nodeMethods })
await node.ready()

console.log(
  `\nOpen http://127.0.0.1:${(http.address() as AddressInfo).port} in two or more tabs. Ctrl+C stops the demo.`,
)
