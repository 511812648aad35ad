import type { Load } from '../run.js'
import { abandonedLogins, idleSockets, pingFlood } from './before-login.js'
import { unfinishedMessages, unreadAnswers } from './buffers.js'
import { abandonedCalls, lookups, smallCalls } from './calls.js'
import { callbacks, circuits, connections, watchers } from './holdings.js'
import { swellingMessages } from './messages.js'
import { publishing } from './topics.js'

export const LOADS: Load[] = [
  idleSockets,
  pingFlood,
  abandonedLogins,
  swellingMessages,
  smallCalls,
  lookups,
  watchers,
  circuits,
  callbacks,
  connections,
  unreadAnswers,
  unfinishedMessages,
  abandonedCalls,
  publishing,
]
