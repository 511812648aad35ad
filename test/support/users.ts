import { readyKite } from './mesh.js'

/** A listener's `auth` that takes each key for a username. */
export const auth = ({ key }) => ({ username: key })

/** A kite of that user, once it is ready. */
export const as = (hub, key, options) => readyKite({ url: hub.url, auth: { type: 'name', key }, ...options })
