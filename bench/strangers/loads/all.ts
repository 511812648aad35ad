import type { Load } from '../run.js'
import { BUFFERS } from './buffers.js'
import { FLOODS } from './floods.js'
import { HOLDINGS } from './holdings.js'
import { IDLERS } from './idlers.js'
import { INTRUDERS } from './intruders.js'
import { LEAVERS } from './leavers.js'
import { MESSAGES } from './messages.js'
import { TOPICS } from './topics.js'

export const LOADS: Load[] = [
  ...INTRUDERS,
  ...IDLERS,
  ...MESSAGES,
  ...FLOODS,
  ...HOLDINGS,
  ...BUFFERS,
  ...LEAVERS,
  ...TOPICS,
]
