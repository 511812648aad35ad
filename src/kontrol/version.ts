import { createRequire } from 'node:module'
import type * as Semver from 'semver'
import { refusal } from '../wire/error.js'

const GO_TERM = /^(=|!=|>=|<=|>|<|~>)?\s*v?(\d+(?:\.\d+){0,2})(-[\w.-]+)?$/

type Test = (version: Semver.SemVer) => boolean

/** One term of a Go kite constraint. Missing parts are zeros, where semver would read them as wildcards. */
function goTerm(semver: typeof Semver, term: string): Test | undefined {
  const [, operator = '=', digits = '', prerelease = ''] = GO_TERM.exec(term.trim()) ?? []
  const parts = digits.split('.').map(Number)
  const bound = digits && semver.parse(`${[...parts, 0, 0].slice(0, 3).join('.')}${prerelease}`)
  if (!bound) return undefined
  if (operator !== '~>') return (version) => semver.cmp(version, operator as Semver.Operator, bound)
  // All parts but the last are fixed: `~> 1.0` admits 1.2.0, and `~> 1.0.0` does not.
  return (version) =>
    semver.gte(version, bound) && parts.slice(0, -1).every((part, at) => part === [version.major, version.minor][at])
}

/** Reads a query's `version`: a semver range or, if it has a comma, `!=` or `~>`, a constraint of Go kite. */
export function versionMatcher(wanted: string): (version: string) => boolean {
  // Loaded here, since most programs never ask for a version.
  const semver: typeof Semver = createRequire(import.meta.url)('semver')
  let tests: (Test | undefined)[]
  if (/,|!=|~>/.test(wanted)) tests = wanted.split(',').map((term) => goTerm(semver, term))
  else if (semver.validRange(wanted)) {
    const range = new semver.Range(wanted)
    tests = [(version) => range.test(version)]
  } else if (/^\w[\w.+-]*$/.test(wanted)) return (version) => version === wanted
  else tests = [undefined]
  if (tests.includes(undefined))
    throw refusal('argumentError', `The query's version "${wanted}" is neither a semver range nor a constraint`)
  return (text) => {
    const version = semver.parse(text) ?? (/^v?\d+(\.\d+)?$/.test(text) ? semver.coerce(text) : null)
    return text === wanted || (version !== null && tests.every((test) => test?.(version)))
  }
}
