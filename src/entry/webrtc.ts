import { createRequire } from 'node:module'
import { join } from 'node:path'
import { helpedPeer } from '../../transports/webrtc/helper.js'
import type { Upgrade } from '../kite/options.js'
import { type WebRtcOptions, webrtcWith } from './webrtc-shared.js'

export type { WebRtcOptions }

const require = createRequire(import.meta.url)

function checkWrtc(): void {
  try {
    require('wrtc')
  } catch (cause) {
    throw new Error('WebRTC in Node needs the optional wrtc package: npm install wrtc@npm:@roamhq/wrtc', { cause })
  }
}

/** For a kite's `upgrade`: moves relayed sessions to a WebRTC data channel when the other kite has it too. */
export function webrtc(options: WebRtcOptions = {}): Upgrade {
  if (options.wrtc) return webrtcWith((settings) => new (require('simple-peer'))(settings), options)
  checkWrtc()
  const script = join(require.resolve('kitemesh/package.json'), '../dist/node/webrtc-helper.js')
  return webrtcWith((settings) => helpedPeer(script, settings), options)
}
