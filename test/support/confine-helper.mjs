// Preloaded into the processes that WebRTC tests start, so that the helper keeps to the allowed candidates too.
import { createRequire } from 'node:module'
import { ALLOWED, confine } from './loopback-ice.mjs'

if (process.argv.includes('kitemesh-webrtc-helper')) {
  const wrtc = createRequire(import.meta.url)('wrtc')
  wrtc.RTCPeerConnection = confine(wrtc.RTCPeerConnection, ALLOWED)
}
