import { kite, readyKite, router } from './mesh.js'

/** A key is `user@org`, or a bare username for one who has no organisation. */
export const auth = ({ key }) => {
  const [username, org] = key.split('@')
  return { username, org }
}

export const TENANTS = { auth, tenant: ({ org }) => org, shared: ['services'], operators: ['ops'], topics: true }

export const tenantRouter = (options) => router({ ...TENANTS, ...options })

const optionsOf = ({ url }, key, more) => ({ url, auth: { type: 'token', key }, methods: { who: () => key }, ...more })

/** A kite of that user, which answers `who` with its key. */
export const as = (hub, key, more) => readyKite(optionsOf(hub, key, more))

export const dialAs = (hub, key, more) => kite(optionsOf(hub, key, more))

export function denialsOf(hub) {
  const denials = []
  hub.on('denied', (denial) => denials.push(denial))
  return denials
}
