/** The tasks that wait for one signal, as its one listener. */
class Watchers extends Set<() => void> {
  handleEvent(): void {
    for (const task of [...this]) task()
  }
}

const bySignal = new WeakMap<AbortSignal, Watchers>()

/**
 * Watches a signal with one listener however many calls share it: Node warns from the eleventh. Returns the undo.
 * The listener goes with the last task, as a signal made by `AbortSignal.any` is kept alive while it has one.
 */
export function onAbort(signal: AbortSignal, task: () => void): () => void {
  const watchers = bySignal.get(signal) ?? new Watchers()
  if (!watchers.size) {
    bySignal.set(signal, watchers)
    signal.addEventListener('abort', watchers)
  }
  watchers.add(task)
  return () => {
    if (watchers.delete(task) && !watchers.size) signal.removeEventListener('abort', watchers)
  }
}
