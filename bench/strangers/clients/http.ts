import { type ClientRequest, request } from 'node:http'
import type { Answer, Run } from '../run.js'
import type { Refusal } from '../tally.js'

/** A response. With status 0 the socket closed before a whole one came. */
interface Reply {
  status: number
  body: string
}

export interface Exchange {
  request: ClientRequest
  reply: Promise<Reply>
}

export const httpUrl = (ws: string, path: string): string => new URL(path, ws.replace(/^ws/, 'http')).href

export const bearer = (key: string): Record<string, string> => ({ Authorization: `Bearer ${key}` })

export const UPGRADE = `GET / HTTP/1.1
Host: 127.0.0.1
Connection: Upgrade
Upgrade: websocket
Sec-WebSocket-Version: 13
Sec-WebSocket-Key: ${Buffer.alloc(16).toString('base64')}

`.replaceAll('\n', '\r\n')

/** Starts a POST on a socket of its own. The caller writes the body, or does not. */
export function begin(run: Run, path: string, headers: Record<string, string | number> = {}): Exchange {
  const free = run.own(() => sent.destroy())
  const sent = request(httpUrl(run.target.ws, path), { method: 'POST', headers, agent: false })
  const reply = new Promise<Reply>((resolve) => {
    const cut = (): void => resolve({ status: 0, body: '' })
    sent.on('error', cut).on('response', (response) => {
      const chunks: Buffer[] = []
      response.on('data', (chunk: Buffer) => chunks.push(chunk)).on('error', cut)
      response.on('end', () => resolve({ status: response.statusCode ?? 0, body: String(Buffer.concat(chunks)) }))
    })
  })
  void reply.then(() => {
    sent.destroy()
    free()
  })
  return { request: sent, reply }
}

export function post(run: Run, path: string, body: Buffer | string, headers = {}): Promise<Reply> {
  const { request, reply } = begin(run, path, headers)
  request.end(body)
  return reply
}

/** The gateway sends an error as JSON, and SockJS as text. */
export function refusalOf({ status, body }: Reply): Refusal {
  try {
    return JSON.parse(body).error ?? { message: body }
  } catch {
    return { message: body || (status ? `HTTP ${status} with no body` : 'a request was cut with no response') }
  }
}

/** Waits for a reply, and counts it. `since` gives the time at which the request passed its limit. */
export async function answerOf(run: Run, pending: Promise<Reply>, since?: () => number): Promise<Answer> {
  const started = performance.now()
  const reply = await pending
  if (reply.status >= 200 && reply.status < 300) {
    run.tally.served()
    return { served: true, value: reply.body && JSON.parse(reply.body) }
  }
  run.tally.refused(refusalOf(reply), since?.() ?? started)
  return { served: false }
}
