import type { Kite } from '../../kite/api.js'
import { OVERVIEW, type Overview, type RouterReport } from '../reports.js'
import { element, note, Section, table } from './dom.js'
import { ago, count, joined } from './format.js'
import { poll } from './poll.js'

const EVERY = 2000
const MAX_DENIALS = 50
/** A limit that refused something within this many milliseconds is being met. */
const LATELY = 60_000

const NATS = {
  connected: 'NATS is connected.',
  degraded: "NATS refuses some of this router's subjects, or the stream of topics.",
  away: 'NATS is away, so the other routers are out of reach.',
}

const alarm = (text: string): HTMLElement => element('span', { className: 'error' }, text)

function routersOf({ nats, routers, missing }: Overview): HTMLElement[] {
  const rows = routers.map(({ name, kites, heardMsAgo }) => [
    name,
    kites.toLocaleString('en'),
    heardMsAgo === undefined ? 'this router' : ago(heardMsAgo),
  ])
  const lost = missing.map((name) => [name, '', alarm('fell silent')])
  const state = note(nats ? NATS[nats] : 'This router is in no cluster.')
  if (nats && nats !== 'connected') state.classList.add('error')
  return [state, table('Routers', ['Router', 'Kites', 'Last heard'], [...rows, ...lost])]
}

/** Says whose figures these are. */
function scopeOf(routers: RouterReport[]): string {
  const silent = routers.filter(({ refused }) => !refused).length
  if (routers.length === 1) return 'this router'
  return silent ? `${routers.length - silent} of ${routers.length} routers` : `all ${routers.length} routers`
}

/** `first` has each router's counts as the page first saw them. */
function limitsOf(routers: RouterReport[], first: Map<string, Map<string, number>>): HTMLElement[] {
  const limits = new Map<string, { total: number; rise: number; msAgo: number }>()
  for (const { id, refused } of routers) {
    if (!refused) continue
    const before = first.get(id) ?? new Map(refused.limits.map(({ name, count }) => [name, count]))
    first.set(id, before)
    for (const { name, count, msAgo } of refused.limits) {
      const sum = limits.get(name) ?? { total: 0, rise: 0, msAgo }
      const rise = sum.rise + count - (before.get(name) ?? 0)
      limits.set(name, { total: sum.total + count, rise, msAgo: Math.min(sum.msAgo, msAgo) })
    }
  }
  if (!limits.size) return [note(`No limit has been met on ${scopeOf(routers)}.`)]
  const rows = [...limits]
    .sort(
      ([a, first], [b, second]) => Number(second.msAgo < LATELY) - Number(first.msAgo < LATELY) || a.localeCompare(b),
    )
    .map(([name, { total, rise, msAgo }]) => [
      element('code', {}, name),
      total.toLocaleString('en'),
      rise ? alarm(`+${rise.toLocaleString('en')}`) : '0',
      msAgo < LATELY ? alarm(ago(msAgo)) : ago(msAgo),
    ])
  return [
    note(`Refusals by ${scopeOf(routers)}, since starting.`),
    table('Limits', ['Limit', 'Refusals', 'While you watched', 'Last met'], rows),
  ]
}

function denialsOf(routers: RouterReport[]): HTMLElement[] {
  const byRule = new Map<string, number>()
  for (const [rule, denied] of routers.flatMap(({ refused }) => Object.entries(refused?.byRule ?? {})))
    byRule.set(rule, (byRule.get(rule) ?? 0) + denied)
  if (!byRule.size) return [note(`Nothing has been denied on ${scopeOf(routers)}.`)]
  const rows = routers
    .flatMap(({ refused }) => refused?.denials ?? [])
    .sort((a, b) => Number(a.at) - Number(b.at))
    .slice(-MAX_DENIALS)
    .reverse()
    .map(({ at, rule, action, user, tenant, kite, target, topic, method, reason }) => [
      element('time', { dateTime: at.toJSON() }, at.toLocaleString()),
      element('code', {}, rule),
      [joined(user, tenant) || 'not logged in', element('small', { title: kite ?? '' }, ` ${kite?.slice(0, 8) ?? ''}`)],
      joined(action, target, topic, method, reason),
    ])
  const totals = [...byRule].map(([rule, denied]) => `${count(denied, 'denial')} by ${rule}`).join(', ')
  return [note(`On ${scopeOf(routers)}: ${totals}.`), table('Denials', ['When', 'Rule', 'Who', 'What'], rows)]
}

/** The operator's view of the routers, and of what they refuse, kept up to date. */
export function overviewView(kite: Kite, signal: AbortSignal): HTMLElement[] {
  const [routers, limits, denials] = [new Section('Routers'), new Section('Limits'), new Section('Recent denials')]
  const first = new Map<string, Map<string, number>>()
  const show = (overview: Overview): void => {
    routers.show(...routersOf(overview))
    limits.show(...limitsOf(overview.routers, first))
    denials.show(...denialsOf(overview.routers))
  }
  const failed = ({ message }: Error): void => {
    for (const section of [routers, limits, denials]) section.show(note(message))
  }
  void poll(signal, () => kite.tell<Overview>(OVERVIEW), show, failed, EVERY)
  return [routers.view, limits.view, denials.view]
}
