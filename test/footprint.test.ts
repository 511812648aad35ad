import { Kontrol } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { NameLists } from '../src/connection/name-lists.js'
import { extended } from '../src/link/extended.js'
import { Roster } from '../src/link/roster.js'
import { row } from './claims/limits-page.js'
import { closeAfter } from './support/leaks.js'
import { range, readyKite, router } from './support/mesh.js'
import { seeded } from './support/seeded.js'

test('a roster keeps the order and the size that a Set would, also when a slot is given up twice', () => {
  const random = seeded(7)
  const [roster, model, slots] = [new Roster(), new Set(), []]
  for (const n of range(2000)) {
    const slot = random(3) && slots.at(-1 - random(8))
    if (slot) {
      roster.remove(slot)
      model.delete(slot.item)
    } else {
      slots.push(roster.add(n))
      model.add(n)
    }
    expect([roster.size, ...roster]).toEqual([model.size, ...model])
  }
})

test('extended gives what a spread gives, and takes a key named __proto__ as data', () => {
  const base = JSON.parse('{ "a": 1, "b": 2, "__proto__": { "admin": true } }')
  const made = extended(base, { a: 3, c: 4 })
  expect(Object.entries(made)).toEqual(Object.entries({ ...base, a: 3, c: 4 }))
  expect(Object.getPrototypeOf(made)).toBe(Object.prototype)
  expect(base.a).toBe(1)
})

describe('lists of methods', () => {
  const [most, bytes] = row('Lists of methods')

  test('are shared only when they are equal', () => {
    const [lists, first] = [new NameLists(), ['a', 'b', 'c']]
    lists.shared(first)
    expect(lists.shared(['a', 'b', 'c'])).toBe(first)
    for (const other of [['a', 'x', 'c'], ['a', 'c'], []]) expect(lists.shared([...other])).toEqual(other)
  })

  test('are kept up to their caps', () => {
    const lists = new NameLists()
    const [oldest, second] = range(most + 1).map((n) => lists.shared([`m${n}`]))
    expect(lists.shared(['m1'])).toBe(second)
    expect(lists.shared(['m0'])).not.toBe(oldest)
    const long = range(Math.ceil(bytes / 600)).map(String)
    expect(lists.shared([...lists.shared(long)])).not.toBe(long)
  })

  test('change for one kite, and stay for its twin', async () => {
    const { url } = await router()
    const [changing] = await Promise.all(['a', 'b'].map((id) => readyKite({ url, id, methods: { work() {} } })))
    changing.expose({ more() {} })
    await changing.tell('kite.ping')
    const found = await closeAfter(new Kontrol({ url })).fetchKites({ query: { method: 'more' } })
    expect(found.map(({ id }) => id)).toEqual(['a'])
  })
})
