import type { MethodDescription } from '../methods/describe.js'
import { isRecord } from '../wire/error.js'
import type { Service } from './describe.js'
import { ID, type ResourceRoute } from './resources.js'

const ERROR_SCHEMA = {
  type: 'object',
  required: ['error'],
  properties: {
    error: {
      type: 'object',
      required: ['type', 'message', 'mayHaveRun'],
      properties: {
        type: { type: 'string' },
        message: { type: 'string' },
        mayHaveRun: { type: 'boolean' },
        code: {},
        data: {},
      },
    },
  },
}

const json = (schema: object): object => ({ 'application/json': { schema } })

/** Builds an OpenAPI 3.1 document. */
class Document {
  readonly paths: Record<string, Record<string, object>> = {}
  readonly schemas: Record<string, object> = { Error: ERROR_SCHEMA }
  readonly #operationIds = new Set<string>()

  add(
    path: string,
    verb: string,
    kite: string,
    method: MethodDescription | undefined,
    name: string,
    rest: object,
  ): void {
    const stem = name.replace(/[^A-Za-z\d]+/g, '_')
    let operationId = stem
    for (let n = 2; this.#operationIds.has(operationId); n++) operationId = `${stem}_${n}`
    this.#operationIds.add(operationId)
    const { returns, description } = method ?? {}
    const content = { ...json(this.embed(returns)), 'text/event-stream': { schema: { type: 'string' } } }
    const responses = {
      200: {
        description: typeof returns === 'string' ? returns : 'The result, or its items as events if it is a stream',
        content,
      },
      default: { description: 'The call failed', content: json({ $ref: '#/components/schemas/Error' }) },
    }
    this.paths[path] = {
      ...this.paths[path],
      [verb]: { operationId, tags: [kite], description: description || undefined, ...rest, responses },
    }
  }

  /** A schema that refers to parts of itself becomes a component, so that its references have somewhere to point. */
  embed(schema: unknown): object {
    if (!isRecord(schema)) return {}
    const { $schema: _dialect, ...rest } = schema
    const text = JSON.stringify(rest, (_, value) => (typeof value === 'bigint' ? Number(value) : value))
    if (!text.includes('"$ref":"#')) return rest
    const name = `Schema${Object.keys(this.schemas).length}`
    this.schemas[name] = JSON.parse(text.replaceAll('"$ref":"#', `"$ref":"#/components/schemas/${name}`))
    return { $ref: `#/components/schemas/${name}` }
  }
}

export function toOpenApi(services: Service[], routes: ResourceRoute[], guarded: boolean, version: string): object {
  const document = new Document()
  for (const { name, methods } of services)
    for (const method of methods) {
      const fixed = method.params.filter(({ rest }) => !rest)
      const prefixItems = fixed.map(({ name: title, description, schema }) => ({
        title,
        description,
        ...document.embed(schema),
      }))
      const content = json({ type: 'array', items: {}, ...(fixed.length && { prefixItems }) })
      const path = `/api/${[name, method.name].map((part) => encodeURIComponent(part.replace(/\p{Surrogate}/gu, '\ufffd'))).join('/')}`
      document.add(path, 'post', name, method, `${name}.${method.name}`, {
        requestBody: { description: 'The arguments, in order', content },
      })
    }
  for (const { verb, segments, kite, method } of routes) {
    const described = services.find(({ name }) => name === kite)?.methods.find(({ name }) => name === method)
    document.add(
      `/${segments.join('/')}`,
      verb.toLowerCase(),
      kite,
      described,
      [verb.toLowerCase(), ...segments].join('.').replace(ID, 'byId'),
      {
        parameters: segments.includes(ID)
          ? [{ name: 'id', in: 'path', required: true, schema: { type: 'string' } }]
          : undefined,
        requestBody: /^P/.test(verb) ? { content: json({ type: 'object' }) } : undefined,
      },
    )
  }
  return {
    openapi: '3.1.0',
    info: { title: 'kitemesh gateway', version },
    // Relative to this document, so that it holds behind a proxy and under a path.
    servers: [{ url: '..' }],
    security: guarded ? [{ bearer: [] }] : [],
    paths: document.paths,
    components: { schemas: document.schemas, securitySchemes: { bearer: { type: 'http', scheme: 'bearer' } } },
  }
}
