import { createRequire } from 'node:module'
import { useChromium } from './browser.js'
import { ALLOWED, confine } from './loopback-ice.mjs'

function load() {
  try {
    return createRequire(import.meta.url)('wrtc')
  } catch (error) {
    if (process.env.CI) throw error
    console.warn('SKIPPING a suite: the optional wrtc package is not installed')
  }
}

export const native = load()

/** The real implementation, with a list of the peer connections that it makes. `change` may subclass it. */
export function watchedWrtc(change = (Class) => Class) {
  const made = []
  class Watched extends confine(native.RTCPeerConnection, ALLOWED) {
    constructor(config) {
      super(config)
      made.push(Object.assign(this, { given: config }))
    }
  }
  return {
    ...native,
    RTCPeerConnection: change(Watched),
    made,
    live: () => made.filter((each) => each.signalingState !== 'closed'),
  }
}

/** Tabs keep their peer connections in `peerConnections`. */
export const useIsolatedChromium = () =>
  useChromium(
    ['--disable-features=WebRtcHideLocalIpsWithMdns', '--allow-loopback-in-peer-connection'],
    async (context) => {
      await context.grantPermissions(['microphone'])
      await context.addInitScript(`
      globalThis.peerConnections = []
      globalThis.RTCPeerConnection = class extends (${confine})(RTCPeerConnection, ${ALLOWED}) {
        constructor(config) { super(config); peerConnections.push(this) }
      }`)
    },
  )
