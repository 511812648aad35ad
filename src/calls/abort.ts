const watchers = new WeakMap<AbortSignal, Set<() => void>>()

/** Watches a signal with one listener however many calls share it: Node warns from the eleventh. Returns the undo. */
export function onAbort(signal: AbortSignal, task: () => void): () => void {
  const tasks = watchers.get(signal) ?? new Set()
  const runAll = (): void => {
    for (const each of [...tasks]) each()
  }
  if (!watchers.has(signal)) {
    watchers.set(signal, tasks)
    signal.addEventListener('abort', runAll, { once: true })
  }
  tasks.add(task)
  return () => tasks.delete(task)
}
