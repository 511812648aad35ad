import { Queue } from '../link/queue.js'
import { Roster, type Slot } from '../link/roster.js'

type Task = () => void

/** Whom a task keeps alive: a link, a connection, a request. */
export interface Waiter {
  /** Whether it has ended, so that no cap counts what it holds. */
  readonly gone: boolean
}

interface Entry {
  readonly task: Task
  readonly waiter: Waiter | undefined
}

/**
 * Tasks in the order in which they came, except that those of waiters who have gone go first. All that these do is let
 * go of memory, which would otherwise pile up for as long as the line is long.
 */
export class TaskLine {
  readonly #line = new Roster<Entry>()
  #byWaiter: Map<Waiter, Queue<Slot<Entry>>> | undefined
  #ahead: Queue<Task> | undefined

  get size(): number {
    return this.#line.size + (this.#ahead?.size ?? 0)
  }

  push(task: Task, waiter?: Waiter): void {
    const slot = this.#line.add({ task, waiter })
    if (!waiter) return
    this.#byWaiter ??= new Map()
    const slots = this.#byWaiter.get(waiter) ?? new Queue()
    this.#byWaiter.set(waiter, slots)
    slots.push(slot)
    if (waiter.gone) this.hasten(waiter)
  }

  /** To be called when a waiter has gone. */
  hasten(waiter: Waiter): void {
    const slots = this.#byWaiter?.get(waiter)
    if (!slots) return
    this.#byWaiter?.delete(waiter)
    this.#ahead ??= new Queue()
    for (let slot = slots.shift(); slot; slot = slots.shift()) {
      this.#line.remove(slot)
      this.#ahead.push(slot.item.task)
    }
  }

  shift(): Task | undefined {
    if (this.#ahead?.size) return this.#ahead.shift()
    const { task, waiter } = this.#line.shift() ?? {}
    const slots = waiter && this.#byWaiter?.get(waiter)
    slots?.shift()
    if (waiter && !slots?.size) this.#byWaiter?.delete(waiter)
    return task
  }
}
