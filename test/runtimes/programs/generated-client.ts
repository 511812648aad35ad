import createClient from 'openapi-fetch'
import type { paths } from '../build/api.js'

const { GET, POST, PUT, DELETE } = createClient<paths>({ baseUrl: process.argv[2] })
const path = { id: '7' }

const results = [
  (await POST('/api/blog/repeat', { body: ['ab'] })).data?.toUpperCase(),
  (await POST('/api/blog/repeat', { body: ['ab', 3] })).data,
  (await POST('/api/blog/size', { body: [{ name: 'a', children: [{ name: 'b', children: [] }] }] })).data,
  (await PUT('/article/{id}', { params: { path }, body: { title: 'Kites', tags: [{ label: 'new' }] } })).data?.tags[0]
    ?.label,
  (await GET('/article/{id}', { params: { path, query: { lang: 'de' } } })).data,
  (await POST('/article', { body: { any: 1 } })).data,
  (await DELETE('/article/{id}', { params: { path, query: { why: 'old' } } })).data,
  (await POST('/api/blog/count', { body: [2], parseAs: 'text' })).data,
]
console.log(JSON.stringify(results))

export async function wrong(): Promise<void> {
  // @ts-expect-error the arguments are required
  await POST('/api/blog/repeat', {})
  // @ts-expect-error this one is a number
  await POST('/api/blog/count', { body: ['two'] })
  // @ts-expect-error a child needs a name
  await POST('/api/blog/size', { body: [{ name: 'a', children: [{ children: [] }] }] })
  // @ts-expect-error the title is missing, in a schema that also has a date
  await PUT('/article/{id}', { params: { path }, body: { tags: [] } })
  // @ts-expect-error the query is missing
  await GET('/article/{id}', { params: { path } })
  // @ts-expect-error the result is a number
  ;(await POST('/api/blog/size', { body: [{ name: 'a', children: [] }] })).data?.length
}

// openapi-fetch widens a tuple to an array of its items. The generated types themselves are exact.
type Arguments = paths['/api/blog/repeat']['post']['requestBody']['content']['application/json']
// @ts-expect-error the first is required
export const none: Arguments = []
// @ts-expect-error they are the wrong way round
export const swapped: Arguments = [3, 'ab']
