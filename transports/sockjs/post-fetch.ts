import type { Post } from './polling-client.js'

/** Not every browser can iterate a web stream. */
async function* chunksOf({ body }: Response): AsyncIterable<Uint8Array> {
  const reader = body?.getReader()
  for (let step = await reader?.read(); step && !step.done; step = await reader?.read()) yield step.value
}

export const postByFetch: Post = async (url, body, signal) => {
  const response = await fetch(url, { method: 'POST', body, signal, redirect: 'error' })
  return { status: response.status, chunks: chunksOf(response) }
}
