import type { Extension } from '../listener/extension.js'
import { collect } from '../methods/collect.js'
import type { RouterParts } from '../router/router.js'
import type { LoginHint } from './reports.js'

const FILES = new Map([
  ['/console', ['index.html', 'text/html']],
  ['/console/app.js', ['app.js', 'text/javascript']],
  ['/console/style.css', ['style.css', 'text/css']],
])

const HEADERS = {
  'Content-Security-Policy':
    "default-src 'self'; connect-src 'self' ws: wss:; img-src data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
  'X-Content-Type-Options': 'nosniff',
  'Cache-Control': 'no-cache',
}

/** Made once, so that all who are slow to take a file share its bytes. */
const contents = new Map<string, Buffer>()

async function contentOf(file: string): Promise<Buffer> {
  const { files } = await import('#console')
  const content = contents.get(file) ?? Buffer.from(files[file] as string)
  contents.set(file, content)
  return content
}

/** The most circuits that one answer lists. */
const MAX_CIRCUITS = 1000

/** Serves the console's page, which holds no data and is a kite like any other, and lists circuits for it. */
export function serveConsole(
  { relay, access, lookups, methods }: Pick<RouterParts, 'relay' | 'access' | 'lookups' | 'methods'>,
  asked: boolean,
): Extension {
  const route: Extension['route'] = (path, shared) => {
    const [file, type] = FILES.get(path) ?? []
    if (shared && !asked) return undefined
    if (path === '/console/') return (_, response) => void response.writeHead(308, { Location: '../console' }).end()
    if (path === '/console/login')
      return ({ headers }, response) => {
        const hint: LoginHint = { guarded: access.guarded, cookies: !!headers.cookie }
        response.writeHead(200, { ...HEADERS, 'Content-Type': 'application/json' }).end(JSON.stringify(hint))
      }
    if (!file) return undefined
    return async (_, response) => {
      const body = await contentOf(file)
      response.writeHead(200, { ...HEADERS, 'Content-Type': `${type}; charset=utf-8` }).end(body)
    }
  }
  const getCircuits = lookups.method(
    'The circuits through this router between kites that the caller may see',
    async ({ asker }) => {
      const circuits: { from: string; to: string }[] = []
      for (const [from, to] of relay.ends(access.scopeOf(asker))) {
        if (circuits.length >= MAX_CIRCUITS) break
        const sees = await Promise.all([from, to].map((kite) => access.allows('see', asker, kite)))
        if (sees.every(Boolean)) circuits.push({ from: from.info.id, to: to.info.id })
      }
      return circuits
    },
  )
  methods.add(collect({ getCircuits }, 'plain'), true)
  return { route }
}
