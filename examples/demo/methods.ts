import { setTimeout as pause } from 'node:timers/promises'

/** What the Node kite offers. The page imports only its type. */
export const nodeMethods = {
  square: (x: number): number => x * x,

  async *count(to: number): AsyncGenerator<number> {
    for (let n = 1; n <= Math.min(to, 20); n++) {
      yield n
      await pause(150)
    }
  },
}
