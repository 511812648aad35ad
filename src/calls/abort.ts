/** The callbacks for one signal. The set itself is the signal's only event listener. */
class AbortListeners extends Set<() => void> {
  handleEvent(): void {
    for (const task of [...this]) task()
  }
}

const bySignal = new WeakMap<AbortSignal, AbortListeners>()

/**
 * Watches a signal with one listener however many calls share it: Node warns from the eleventh. Returns the undo.
 * The listener goes with the last task, as a signal made by `AbortSignal.any` is kept alive while it has one.
 */
export function onAbort(signal: AbortSignal, task: () => void): () => void {
  const listeners = bySignal.get(signal) ?? new AbortListeners()
  if (!listeners.size) {
    bySignal.set(signal, listeners)
    signal.addEventListener('abort', listeners)
  }
  listeners.add(task)
  return () => {
    if (listeners.delete(task) && !listeners.size) signal.removeEventListener('abort', listeners)
  }
}
