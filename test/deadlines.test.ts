import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { Request } from '../src/calls/request.js'
import { Waiting } from '../src/calls/waiting.js'
import { resolveLimits } from '../src/wire/limits.js'

let [waiting, outcomes] = []
beforeEach(() => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] })
  ;[waiting, outcomes] = [new Waiting({ limits: resolveLimits() }, () => 'no link'), []]
})
afterEach(() => waiting.flush(() => {}))

function add(name, timeout) {
  const request = new Request(name, [], timeout, undefined, ({ message }) => outcomes.push(message))
  waiting.add(request)
  return request
}

test("a call's time runs from the end of the tick in which it was made", async () => {
  add('a', 100)
  vi.advanceTimersByTime(500)
  add('b', 50)
  await vi.advanceTimersByTimeAsync(49)
  expect(outcomes).toEqual([])
  await vi.advanceTimersByTimeAsync(52)
  expect(outcomes).toEqual([
    'The call to "b" timed out after 50 ms: no link',
    'The call to "a" timed out after 100 ms: no link',
  ])
})

test('calls leave a queue with the time that they have left, and one that is cancelled meanwhile does not leave', async () => {
  const controller = new AbortController()
  add('a', 100)
  add('b', 100).watch(controller.signal)
  await vi.advanceTimersByTimeAsync(30)
  add('c', 100)
  waiting.flush(({ target, remaining }) => {
    outcomes.push([target, remaining])
    controller.abort()
  })
  await undefined
  expect(outcomes).toEqual([['a', 70], 'The call to "b" was cancelled', ['c', 100]])
  expect(vi.getTimerCount()).toBe(0)
})
