/** Makes an RTCPeerConnection class that tries only the candidates that match. It also runs in a tab. */
export function confine(Base, allowed) {
  return class extends Base {
    addIceCandidate(candidate) {
      return allowed.test(candidate.candidate) ? super.addIceCandidate(candidate) : Promise.resolve()
    }

    setRemoteDescription({ type, sdp }) {
      return super.setRemoteDescription({
        type,
        sdp: sdp.replace(/^a=candidate.*\r\n/gm, (line) => (allowed.test(line) ? line : '')),
      })
    }
  }
}

export const ISOLATED = !!process.env.KITEMESH_ISOLATED

/** Anything in a network of our own, and only loopback elsewhere. */
export const ALLOWED = ISOLATED ? /^/ : / (127\.0\.0\.1|::1) /
