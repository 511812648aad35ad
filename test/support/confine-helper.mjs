// Preloaded into the processes that WebRTC tests start, so that the helper keeps to the allowed candidates too.
import { createRequire } from 'node:module'
import { ALLOWED, confine, ISOLATED } from './loopback-ice.mjs'

if (process.argv.includes('kitemesh-webrtc-helper')) {
  const path = process.argv.at(-1)
  const native = createRequire(path)(path)
  const { RTCPeerConnection, PeerConnection } = native
  if (RTCPeerConnection) native.RTCPeerConnection = confine(RTCPeerConnection, ALLOWED)
  else if (!ISOLATED)
    native.PeerConnection = new Proxy(PeerConnection, {
      construct: (_, [name, config]) => new PeerConnection(name, { ...config, bindAddress: '127.0.0.1' }),
    })
}
