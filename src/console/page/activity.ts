import type { Kite } from '../../kite/api.js'
import { BUCKET_MS, BUCKETS, MAX_REPORTED, type MethodStats, sumOf } from '../../methods/activity.js'
import { ACTIVITY_OF, type Activity, type MethodActivity } from '../reports.js'
import { type Cell, element, note, Section, shape, table } from './dom.js'
import { ago, count, duration, joined, rounded } from './format.js'
import { poll } from './poll.js'

const WINDOW = `${(BUCKETS * BUCKET_MS) / 60_000} minutes`
const LAST_MINUTE = 60_000 / BUCKET_MS
const HEIGHT = 20

const meanMs = ({ calls, totalMs }: MethodStats): number => (calls ? totalMs / calls : 0)

/** A bar for each value, scaled to the greatest. */
function chart(kind: string, values: number[], alternative: string): SVGElement {
  const top = Math.max(...values)
  const bars = values.flatMap((value, at) => {
    const height = Math.max((HEIGHT * value) / top, 1)
    return value ? shape('rect', { x: at + 0.1, y: HEIGHT - height, width: 0.8, height }) : []
  })
  return shape(
    'svg',
    {
      class: `chart ${kind}`,
      viewBox: `0 0 ${values.length} ${HEIGHT}`,
      preserveAspectRatio: 'none',
      role: 'img',
      'aria-label': alternative,
    },
    shape('title', {}, alternative),
    ...bars,
  )
}

function methodRow({ name, buckets }: MethodActivity, partMs: number): Cell[] {
  const [all, lately] = [sumOf(buckets), sumOf(buckets.slice(-LAST_MINUTE))]
  const rate = (1000 * lately.calls) / ((LAST_MINUTE - 1) * BUCKET_MS + partMs)
  const cell = (
    kind: string,
    value: (of: MethodStats) => number,
    say: (value: number) => string,
    text: string,
  ): Cell => {
    const values = buckets.map(value)
    const alternative = `${name}, ${kind}: ${say(value(all))} over ${WINDOW}, ${say(value(lately))} in the last minute, at most ${say(Math.max(...values))} in ${BUCKET_MS / 1000} s`
    return [chart(kind, values, alternative), text]
  }
  const failed = all.errors ? `${count(all.errors, 'error')} · ${rounded((100 * all.errors) / all.calls)}%` : 'none'
  return [
    element('code', {}, name),
    cell(
      'rate',
      ({ calls }) => calls,
      (calls) => count(calls, 'call'),
      `${rounded(rate)}/s · ${count(all.calls, 'call')}`,
    ),
    cell(
      'errors',
      ({ errors }) => errors,
      (errors) => count(errors, 'error'),
      failed,
    ),
    cell(
      'latency',
      meanMs,
      (ms) => `a mean of ${duration(ms)}`,
      `${duration(meanMs(all))} · max ${duration(all.maxMs)}`,
    ),
  ]
}

function tablesOf({ methods, callers, partMs }: Activity): HTMLElement[] {
  if (!methods.length && !callers.length) return [note('No calls.')]
  const byName = methods.toSorted((a, b) => a.name.localeCompare(b.name))
  const methodRows = byName.map((each) => methodRow(each, partMs))
  const callerRows = callers.map(({ id, name, user, tenant, calls, method, msAgo }) => [
    [name, element('small', { title: id }, ` ${id.slice(0, 8)}`)],
    joined(user, tenant),
    calls.toLocaleString('en'),
    `${method}, ${ago(msAgo)}`,
  ])
  const capped = [methods, callers].some(({ length }) => length >= MAX_REPORTED)
  return [
    methods.length
      ? table('Methods', ['Method', 'Rate', 'Errors', 'Mean latency'], methodRows, 'charts')
      : note('No call has finished.'),
    element('h3', {}, 'Callers'),
    table('Callers', ['Caller', 'User', 'Calls', 'Latest'], callerRows, 'charts'),
    ...(capped ? [note(`A kite reports only its latest ${MAX_REPORTED} methods and callers.`)] : []),
  ]
}

/** A kite's recent calls and callers, kept up to date. `id` gives the kite that is open. */
export function activityView(kite: Kite, id: () => string, signal: AbortSignal): HTMLElement {
  const section = new Section(`Calls in the last ${WINDOW}`)
  const silent = 'This kite does not report its calls. Sealed and older kites do not.'
  void poll(
    signal,
    () => kite.tell<Activity | null>(ACTIVITY_OF, [id()]),
    (activity) => section.show(...(activity ? tablesOf(activity) : [note(silent)])),
    ({ message }) => section.show(note(message)),
  )
  return section.view
}
