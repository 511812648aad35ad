// Scheduled jobs. A cron pattern starts the first, and its event starts the next. Workers are found through kontrol,
// so they could as well be elsewhere, started with: kitemesh serve examples/jobs/workers
import { fileURLToPath } from 'node:url'
import { Cron } from 'croner'
import { Kite, Router, type ScriptEvent, serve } from 'kitemesh'

const TRIGGERS = new Map([['backed-up', 'report']])

const router = new Router()
const url = await router.listen(0)
const workers = await serve(fileURLToPath(new URL('workers', import.meta.url)), { url })
const scheduler = new Kite({ url, name: 'scheduler' })

async function run(job: string, input: unknown): Promise<void> {
  const events = await scheduler.peer({ method: job }).tell<AsyncIterable<ScriptEvent>>(job, [input])
  const followers: Promise<void>[] = []
  for await (const event of events) {
    if (event.type === 'stdout') process.stdout.write(event.data)
    if (event.type === 'exit' && event.code !== 0) throw new Error(`${job} exited with ${event.code}`)
    const next = event.type === 'event' && TRIGGERS.get(event.event)
    if (next) followers.push(run(next, event.data))
  }
  await Promise.all(followers)
}

// Every second, and twice only, so that the example ends.
const schedule = new Cron('* * * * * *', { maxRuns: 2, protect: true }, async () => {
  await run('backup', 'photos')
  if (!schedule.nextRun()) await Promise.all([scheduler.close(), workers.close(), router.close()])
})
