import type { KiteOptions } from '../peer/options.js'

/** The options for the kite behind a `Kontrol`. */
export const clientOptions = (given: string | KiteOptions): KiteOptions => ({
  register: false,
  ...(typeof given === 'string' ? { url: given } : given),
})
