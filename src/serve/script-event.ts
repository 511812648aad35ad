/** One item in the stream of a served script. `exit` is the last. */
export type ScriptEvent =
  | { type: 'stdout' | 'stderr'; data: string }
  | { type: 'progress'; current: number; max: number }
  | { type: 'event'; event: string; data: unknown }
  | { type: 'exit'; code: number | null; signal: string | null }
