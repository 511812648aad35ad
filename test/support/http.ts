export const httpUrl = (listener, path) => listener.url.replace('ws', 'http') + path

/** One request on a connection of its own. A JSON body comes back parsed. */
export async function request(listener, path, { headers, ...options } = {}) {
  const response = await fetch(httpUrl(listener, path), { ...options, headers: { connection: 'close', ...headers } })
  const text = await response.text()
  const json = response.headers.get('content-type')?.includes('json')
  return { status: response.status, headers: response.headers, body: json ? JSON.parse(text) : text }
}

export const get = (listener, path, headers) => request(listener, path, { headers })
