export const count = (number: number, noun: string): string =>
  `${number.toLocaleString('en')} ${noun}${number === 1 ? '' : 's'}`

/** Two significant digits, or the whole number. */
export const rounded = (number: number): string =>
  number.toLocaleString('en', number < 10 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 })

export function duration(ms: number): string {
  if (ms < 1000) return `${rounded(ms)} ms`
  if (ms < 120_000) return `${rounded(ms / 1000)} s`
  return ms < 7_200_000 ? `${Math.round(ms / 60_000)} min` : `${Math.round(ms / 3_600_000)} h`
}

export const ago = (ms: number): string => (ms < 1000 ? 'just now' : `${duration(Math.round(ms / 1000) * 1000)} ago`)

/** Those of the parts that there are, in one line. */
export const joined = (...parts: (string | false | undefined)[]): string => parts.filter(Boolean).join(' · ')

/** Whether each word of a search is in one of the texts. */
export const matches = (words: string[], texts: unknown[]): boolean =>
  words.every((word) => texts.some((text) => typeof text === 'string' && text.toLowerCase().includes(word)))
