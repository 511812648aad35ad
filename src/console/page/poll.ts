import { pause } from '../../util/time.js'

const EVERY = 1000

/** Asks now, and again a while after each answer, until the signal aborts. A tab that is hidden asks nothing. */
export async function poll<Answer>(
  signal: AbortSignal,
  ask: () => Promise<Answer>,
  answered: (answer: Answer) => void,
  failed?: (error: Error) => void,
  every = EVERY,
): Promise<void> {
  for (; !signal.aborted; await pause(every))
    try {
      if (document.hidden) continue
      const answer = await ask()
      if (!signal.aborted) answered(answer)
    } catch (error) {
      if (!signal.aborted) failed?.(error as Error)
    }
}
