const realImmediate = setImmediate
/** By this name kitemesh knows that the task will run, and so does not run it itself, outside its simulated process. */
class Immediate {}
const EPOCH = Date.UTC(2030, 0, 1)

/** Timers in the order of their times, and then of their making. */
class Agenda {
  #heap = []

  push(timer) {
    const heap = this.#heap
    let at = heap.push(timer) - 1
    for (let parent; at > 0 && earlier(timer, heap[(at - 1) >> 1]); at = parent) {
      parent = (at - 1) >> 1
      heap[at] = heap[parent]
    }
    heap[at] = timer
  }

  pop() {
    const heap = this.#heap
    const [first, last] = [heap[0], heap.pop()]
    let at = 0
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && earlier(heap[child + 1], heap[child])) child++
      if (!earlier(heap[child], last)) break
      heap[at] = heap[child]
    }
    if (heap.length) heap[at] = last
    return first
  }

  get live() {
    return this.#heap.filter(({ task }) => task)
  }
}

const earlier = (a, b) => a.at < b.at || (a.at === b.at && a.number < b.number)

class Timer {
  constructor(at, number, task, host) {
    this.host = host
    this.at = at
    this.number = number
    this.task = task
  }

  unref() {
    return this
  }
}

/**
 * Takes over the process's time and randomness. Time moves only from one timer to the next.
 *
 * Each step runs one timer and the promises that it sets off, as one host. Timers that the product sets in that step are that
 * host's, and so stop when it is frozen. The story must therefore call into a host only after `sleep(ms, host)`.
 */
export class Clock {
  now = 1
  #agenda = new Agenda()
  #made = 0
  #undo = []
  #running
  /** The timers and the input that wait for each frozen host. */
  #frozen = new Map()

  /** `random(n)` gives a whole number below `n`. */
  constructor(random) {
    const replace = (holder, name, value) => {
      const own = Object.getOwnPropertyDescriptor(holder, name)
      this.#undo.push(() => (own ? Object.defineProperty(holder, name, own) : delete holder[name]))
      Object.defineProperty(holder, name, { value, configurable: true, writable: true })
    }
    replace(globalThis, 'setTimeout', (task, ms) => this.after(Math.max(ms, 1), task, this.#running))
    replace(globalThis, 'setImmediate', (task) => {
      this.after(0, task, this.#running)
      return new Immediate()
    })
    replace(globalThis, 'clearTimeout', (timer) => timer && Object.assign(timer, { task: undefined }))
    replace(performance, 'now', () => this.now)
    replace(Date, 'now', () => EPOCH + Math.floor(this.now))
    replace(Math, 'random', () => random(2 ** 30) / 2 ** 30)
    replace(crypto, 'getRandomValues', (bytes) => bytes.map(() => random(256)))
    replace(crypto, 'randomUUID', undefined)
  }

  get timers() {
    return this.#agenda.live
  }

  after(ms, task, host) {
    const timer = new Timer(this.now + ms, this.#made++, task, host)
    this.#agenda.push(timer)
    return timer
  }

  sleep(ms, host) {
    return new Promise((resolve) => this.after(ms, resolve, host))
  }

  /** Gives the rest of this step to a host for which input has come. If it is frozen, the input waits. */
  deliver(host, task) {
    if (this.isFrozen(host)) return void this.#frozen.get(host).input.push(new Timer(0, 0, task, host))
    this.#running = host
    task()
  }

  isFrozen(host) {
    return this.#frozen.has(host)
  }

  freeze(host) {
    this.#frozen.set(host, { timers: [], input: [] })
  }

  /** As in Node, the overdue timers run before the input is read. */
  thaw(host) {
    const { timers = [], input = [] } = this.#frozen.get(host) ?? {}
    const due = [...timers, ...input]
    this.#frozen.delete(host)
    for (const [n, timer] of due.entries())
      this.#agenda.push(Object.assign(timer, { at: this.now, number: n - due.length }))
  }

  /** Runs timers, each with all the promises that it sets off, until this one settles. Throws if it takes `most` ms. */
  run(promise, most) {
    const end = this.now + most
    return new Promise((resolve, reject) => {
      let over = false
      promise.then(resolve, reject).finally(() => {
        over = true
      })
      const step = () => {
        if (over) return
        let timer
        do timer = this.#agenda.pop()
        while (timer && !timer.task)
        if (!timer || timer.at > end) return reject(new Error(`Still waiting after ${most} ms`))
        this.now = timer.at
        realImmediate(step)
        this.#running = timer.host
        if (this.isFrozen(timer.host)) this.#frozen.get(timer.host).timers.push(timer)
        else timer.task()
      }
      realImmediate(step)
    })
  }

  restore() {
    for (const undo of this.#undo) undo()
  }
}
