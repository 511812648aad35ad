import { createRequire } from 'node:module'
// @ts-expect-error it has no types
import Peer from 'simple-peer'
import { source } from '#webrtc-helper'
import { helpedPeer } from '../../transports/webrtc/helper.js'
import type { Upgrade } from '../kite/options.js'
import { type WebRtcOptions, webrtcWith } from './webrtc-shared.js'

export type { WebRtcOptions }

function findWrtc(): string {
  try {
    // A bundler that writes CommonJS leaves `import.meta` empty.
    const load = createRequire(import.meta.url ?? __filename)
    load('wrtc')
    return load.resolve('wrtc')
  } catch (cause) {
    throw new Error('WebRTC in Node needs the optional wrtc package: npm install wrtc@npm:@roamhq/wrtc', { cause })
  }
}

/** For a kite's `upgrade`: moves relayed sessions to a WebRTC data channel when the other kite has it too. */
export function webrtc(options: WebRtcOptions = {}): Upgrade {
  if (options.wrtc) return webrtcWith((settings) => new Peer(settings), options)
  const program = { source, wrtc: findWrtc() }
  return webrtcWith((settings) => helpedPeer(program, settings), options)
}
