import { expect, test } from 'vitest'
import { fuzz, TARGETS } from './fuzz/fuzz.js'

test.each(Object.keys(TARGETS))('changed %s are read or cleanly refused', async (name) => {
  await expect(fuzz(name, 1500)).resolves.toBeGreaterThan(0)
})
