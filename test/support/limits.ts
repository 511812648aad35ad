import { expect } from 'vitest'

/** Matches the error of a limit, which names it in a field and at the end of its message. */
export const refusal = (limit, type = 'requestLimitError') => ({
  type,
  limit,
  message: expect.stringMatching(new RegExp(`\\(${limit}\\)$`)),
})

export const throwing = (...what) => expect.objectContaining(refusal(...what))

export const [KiB, MiB] = [1024, 1024 * 1024]
