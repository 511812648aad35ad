const KONTROL = ['keys', 'tokenTtl', 'authorize', 'registerMachine']

/** Beside the common ones, for the warning about a misspelt option. The last three are kite.js's. */
export const LISTENER_OPTIONS =
  'credentials host port origins hosts revoked olderKites maxConnections maxHandshakes maxBufferedBytes perUser serverClass prefix transportClass'.split(
    ' ',
  )

export const MORE_OPTIONS = {
  server: ['kontrol', 'publicUrl', 'topics', 'seal'],
  kontrol: KONTROL,
  router: [...KONTROL, 'cluster', 'gateway', 'console', 'topics'],
}
