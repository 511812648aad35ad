import { Readable } from 'node:stream'
import { expect } from 'vitest'
import { until } from './mesh.js'

export const endless = () => new Readable({ read() {} })

export const ended = (...streams) => until(() => expect(streams.map(({ destroyed }) => destroyed)).not.toContain(false))
