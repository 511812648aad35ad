import { type Agent, request } from 'node:http'
import { request as secureRequest } from 'node:https'
import type { DialOptions } from '../../src/link/transport.js'
import { explain } from '../socket-errors.js'
import type { Post } from './polling-client.js'

/** Node's `fetch` takes no TLS options, and refuses some ports, 6000 among them. */
export const postWith =
  ({ tls, headers, agent, unref }: DialOptions): Post =>
  (url, body, signal) =>
    new Promise((resolve, reject) => {
      const options = {
        agent: agent as Agent,
        ...tls,
        method: 'POST',
        signal,
        headers: { ...headers, 'Content-Type': 'text/plain; charset=UTF-8' },
      }
      ;(url.startsWith('https:') ? secureRequest : request)(url, options)
        .on('socket', (socket) => unref && socket.unref())
        .on('response', (response) => resolve({ status: response.statusCode ?? 0, chunks: response }))
        .on('error', (error) => reject(explain(error)))
        .end(body)
    })
