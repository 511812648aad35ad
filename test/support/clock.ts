import { onTestFinished } from 'vitest'

/**
 * Gives a function that puts `performance.now()` forward. Mocks end before the test's kites close, and a real clock
 * never goes back, so this one stays ahead until they have closed.
 */
export function forwardClock() {
  const read = performance.now
  let ahead = 0
  performance.now = () => read.call(performance) + ahead
  onTestFinished(() => {
    performance.now = read
  })
  return (ms) => {
    ahead += ms
  }
}
