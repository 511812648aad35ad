// Two kites that move to WebRTC, for a bundle that leaves wrtc outside.
import { Kite, Router } from 'kitemesh'
import { webrtc } from 'kitemesh/webrtc'

const router = new Router()
router.listen(0).then(async (url) => {
  const [callee, caller] = ['callee', 'caller'].map((name) => new Kite({ url, name, upgrade: webrtc() }))
  const peer = caller.peer({ name: 'callee' }, { wait: true })
  await peer.tell('kite.ping')
  const transport = await new Promise((resolve) => peer.connections[0].once('transport', resolve))
  console.log(transport, await peer.tell('kite.ping'))
  await Promise.all([caller.close(), callee.close(), router.close()])
})
