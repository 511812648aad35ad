// One scenario for every runtime. It imports nothing: whoever runs it passes what `kitemesh` and `kitemesh/sealed` export.
// It is CommonJS so that Jest takes it as it is.

/** The options of the two ends that are called: a plain one and a sealed one. `cut` breaks the caller's link. */
exports.callees = async ({ method, generateKey, sealed }, cut) => {
  const seal = sealed({ key: await generateKey(), trust: 'any' })
  const held = []
  const methods = {
    square: (x) => x * x,
    callMe: method((ctx) => ctx.connection.kite.tell('whoami')),
    apply: (f, x) => f(x),
    async *chunks(count) {
      for (let n = 0; n < count; n++) yield new Uint8Array(50_000).fill(n)
    },
    publicKey: () => seal.publicKey,
    hold: () => new Promise((resolve) => held.push(resolve)),
    letGo: () => held.map((resolve) => resolve('let go')).length,
    cut: () => void cut(),
  }
  return [
    { name: 'plain', methods },
    { name: 'sealed', seal, methods: { secret: () => 'kept' } },
  ]
}

/** With a `sealedUrl` the two are servers. Otherwise `url` is their router. */
exports.play = async ({ Kite, generateKey, sealed }, { url, sealedUrl, cut }) => {
  const me = new Kite({ url, methods: { whoami: () => 'the caller' } })
  const { remote } = sealedUrl ? me : me.peer({ name: 'plain', version: '^1.0' })
  const seen = {
    call: await remote.square(4),
    calledBack: await remote.callMe(),
    callback: await remote.apply((x) => x + 1, 1),
  }

  seen.stream = 0
  for await (const chunk of await remote.chunks(20)) seen.stream += chunk.length * chunk[0]

  const lines = await me.topic('room').subscribe({ presence: 'here' })
  await me.topic('room').publish(new Date(5))
  seen.topic = [(await lines.next()).value.value.getTime(), lines.members[0].presence]

  const secretive = new Kite({
    url: sealedUrl ?? url,
    seal: sealed({ key: await generateKey(), trust: [await remote.publicKey()] }),
  })
  seen.sealed = await (sealedUrl ? secretive : secretive.peer({ name: 'sealed' })).remote.secret()
  await secretive.close()

  const held = remote.hold()
  await remote.square(1)
  await (cut ?? remote.cut)()
  seen.resumed = [await remote.letGo(), await held, me.stats().resumptions > 0]
  await me.close()
  return seen
}

exports.EXPECTED = {
  call: 16,
  calledBack: 'the caller',
  callback: 2,
  stream: 50_000 * 190,
  topic: [5, 'here'],
  sealed: 'kept',
  resumed: [1, 'let go', true],
}
