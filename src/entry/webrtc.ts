import { createRequire } from 'node:module'
import type { Upgrade } from '../peer/options.js'
import { type WebRtcOptions, webrtcWith } from './webrtc-shared.js'

export type { WebRtcOptions }

const require = createRequire(import.meta.url)

function loadWrtc(): object {
  try {
    return require('wrtc')
  } catch (cause) {
    throw new Error('WebRTC in Node needs the optional wrtc package: npm install wrtc@npm:@roamhq/wrtc', { cause })
  }
}

/** For a kite's `upgrade`: moves relayed sessions to a WebRTC data channel when the other kite has it too. */
export function webrtc(options: WebRtcOptions = {}): Upgrade {
  return webrtcWith(require('simple-peer'), { ...options, wrtc: options.wrtc ?? loadWrtc() })
}
