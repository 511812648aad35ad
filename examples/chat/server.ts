import { randomUUID } from 'node:crypto'
import { createServer } from 'node:http'
import { fileURLToPath } from 'node:url'
import { parseCookie } from 'cookie'
import { sign, unsign } from 'cookie-signature'
import express from 'express'
import { KiteServer } from 'kitemesh'
import { sqliteStore } from 'kitemesh/sqlite'

const { SECRET = randomUUID(), PORT = '3000', DATA = 'chat-data' } = process.env
const script = fileURLToPath(import.meta.resolve('kitemesh/dist/kitemesh.min.js'))
const app = express().use(express.static(fileURLToPath(new URL('public', import.meta.url))))
app.get('/kitemesh.js', (_, response) => response.sendFile(script, { dotfiles: 'allow' }))
// Anyone may take any name. This is where your own login goes. The form posts to the page's address, with its room.
app.post('/', express.urlencoded(), ({ body, url }, response) => {
  response.cookie('user', sign(String(body.name), SECRET), { httpOnly: true, sameSite: 'lax' }).redirect(url)
})

const http = createServer(app)
const chat = new KiteServer<{ notice(text: string): void }>({
  auth(_, { headers }) {
    const username = unsign(parseCookie(headers.get('cookie') ?? '').user ?? '', SECRET)
    return !!username && { username }
  },
  topics: { authorize: ({ topic }) => topic.startsWith('room:'), store: sqliteStore(`${DATA}/topics.db`) },
})
chat.on('connection', ({ kite, identity }) => kite.remote.notice(`Welcome, ${identity?.username}`).catch(() => {}))
chat.attach(http, { path: '/mesh' })
http.listen(Number(PORT), '127.0.0.1', () => console.log(`Open http://127.0.0.1:${PORT}`))
