// Kites over sockets that something else made. Either side calls the other.
import { once } from 'node:events'
import type { AddressInfo } from 'node:net'
import { Kite } from 'kitemesh'
import { WebSocket, WebSocketServer } from 'ws'

const serverMethods = { square: (x: number) => x * x }
const clientMethods = { whoami: () => 'the client' }

const sockets = new WebSocketServer({ host: '127.0.0.1', port: 0 })
await once(sockets, 'listening')

const transport = new WebSocket(`ws://127.0.0.1:${(sockets.address() as AddressInfo).port}`)
const client = new Kite<typeof serverMethods>({ transport, methods: clientMethods })

const [accepted] = await once(sockets, 'connection')
const server = new Kite<typeof clientMethods>({ transport: accepted, methods: serverMethods })

console.log(`${await server.remote.whoami()} is told that 4 squared is ${await client.remote.square(4)}`)

await client.close()
sockets.close()
