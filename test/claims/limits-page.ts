import { readFileSync } from 'node:fs'
import { expect } from 'vitest'

const page = readFileSync(new URL('../../docs/limits.md', import.meta.url), 'utf8')
const UNITS = { KiB: 1024, MiB: 1024 * 1024, s: 1000, '': 1 }

const numbersIn = (text) =>
  [...text.matchAll(/(\d+(?:,\d{3})*)(?: (KiB|MiB|s)\b)?/g)].map(
    ([, digits, unit = '']) => Number(digits.replaceAll(',', '')) * UNITS[unit],
  )

/** The numbers in one cell of the row of docs/limits.md that starts so, in bytes or milliseconds where they have a unit. */
export function row(start, column = 1) {
  const line = page.split('\n').find((each) => each.startsWith(`| ${start}`))
  if (!line) throw new Error(`No row starts with "${start}"`)
  return numbersIn(line.split('|')[column + 1])
}

/** The numbers that stand in the page where these words have a `#`. */
export function said(words) {
  const found = page.replaceAll('\n', ' ').match(words.replaceAll('#', '([\\d,]+(?: [KM]iB)?)'))
  if (!found) throw new Error(`The page does not say "${words}"`)
  return found.slice(1).flatMap(numbersIn)
}

export const refusal = (name, type = 'requestLimitError') => ({
  type,
  message: expect.stringMatching(new RegExp(`\\(${name}\\)$`)),
})

export const throwing = (...what) => expect.objectContaining(refusal(...what))
