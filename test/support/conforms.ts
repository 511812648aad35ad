import { deepStrictEqual } from 'node:assert'
import { KiteServer } from 'kitemesh'
import { conformance } from 'kitemesh/testing'
import { test } from 'vitest'
import { closeAfter } from './leaks.js'
import { kite } from './mesh.js'
import { VALUES } from './values.js'

/** Declares the conformance suite for a transport, and a round trip of every kind of value over it. */
export function conforms(connect) {
  for (const { name, run } of conformance(connect)) test(name, run)

  test('carries every kind of value between two kites', async () => {
    const { links, dispose } = await connect()
    closeAfter({ close: () => dispose?.() })
    const listener = closeAfter(new KiteServer())
    const caller = kite({ transport: links[0] })
    listener.accept(await links[1])
    deepStrictEqual(await caller.tell('kite.echo', [VALUES]), VALUES)
  })
}
