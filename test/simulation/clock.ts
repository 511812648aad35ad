const realImmediate = setImmediate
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
  constructor(at, number, task) {
    this.at = at
    this.number = number
    this.task = task
  }

  unref() {
    return this
  }
}

/** Takes over the process's time and randomness. Time moves only from one timer to the next. */
export class Clock {
  now = 1
  #agenda = new Agenda()
  #made = 0
  #undo = []

  /** `random(n)` gives a whole number below `n`. */
  constructor(random) {
    const replace = (holder, name, value) => {
      const own = Object.getOwnPropertyDescriptor(holder, name)
      this.#undo.push(() => (own ? Object.defineProperty(holder, name, own) : delete holder[name]))
      Object.defineProperty(holder, name, { value, configurable: true, writable: true })
    }
    replace(globalThis, 'setTimeout', (task, ms) => this.after(Math.max(ms, 1), task))
    replace(globalThis, 'setImmediate', (task) => this.after(0, task))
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

  after(ms, task) {
    const timer = new Timer(this.now + ms, this.#made++, task)
    this.#agenda.push(timer)
    return timer
  }

  sleep(ms) {
    return new Promise((resolve) => this.after(ms, resolve))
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
        timer.task()
      }
      realImmediate(step)
    })
  }

  restore() {
    for (const undo of this.#undo) undo()
  }
}
