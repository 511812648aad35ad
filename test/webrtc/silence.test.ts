import { webrtc } from 'kitemesh/webrtc'
import { expect, test } from 'vitest'
import { kite, router, until } from '../support/mesh.js'
import { startScript } from '../support/process.js'
import { native } from '../support/webrtc.js'

test.skipIf(!native)(
  "calls return to the relay when the callee's helper is killed, which gives the caller no sign",
  async () => {
    const { url } = await router()
    const callee = startScript(`
    import { subscribe } from 'node:diagnostics_channel'
    import { Kite } from 'kitemesh'
    import { webrtc } from 'kitemesh/webrtc'
    let helper
    subscribe('child_process', (started) => { helper = started.process })
    const crash = async () => {
      helper.kill('SIGKILL')
      await new Promise((resolve) => helper.once('exit', resolve))
      return 'crashed'
    }
    await new Kite({ url: '${url}', id: 'callee', upgrade: webrtc(), methods: { crash } }).ready()
    console.log('ready')`)
    await callee.printed(/ready/)
    const caller = kite({ url, upgrade: webrtc() })
    const peer = caller.peer('callee')
    await peer.tell('kite.ping')
    await until(() => expect(caller.connections[0].transport).toBe('webrtc'))
    expect(await Promise.all([peer.remote.crash(), peer.tell('kite.ping')])).toEqual(['crashed', 'pong'])
  },
)
