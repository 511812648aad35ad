import type { Operator, SemVer } from 'semver'
import Range from 'semver/classes/range.js'
import cmp from 'semver/functions/cmp.js'
import parse from 'semver/functions/parse.js'
import { attempt, refusal } from '../wire/error.js'

const GO_TERM = /^(=|!=|>=|<=|>|<|~>)?\s*v?(\d+(?:\.\d+){0,2})(-[\w.-]+)?$/

type Test = (version: SemVer) => boolean

/** Missing parts are zeros, where semver would read them as wildcards. */
const padded = (digits: string, prerelease = ''): SemVer | null =>
  parse(`${[...digits.split('.').map(Number), 0, 0].slice(0, 3).join('.')}${prerelease}`)

/** One term of a Go kite constraint. */
function goTerm(term: string): Test | undefined {
  const [, operator = '=', digits = '', prerelease = ''] = GO_TERM.exec(term.trim()) ?? []
  const bound = digits && padded(digits, prerelease)
  if (!bound) return undefined
  if (operator.endsWith('=') && !/[<>]/.test(operator)) return (version) => cmp(version, operator as Operator, bound)
  // A prerelease is in order only with a prerelease of the same numbers.
  const comparable: Test = (version) => !version.prerelease.length || (!!prerelease && !version.compareMain(bound))
  if (operator !== '~>') return (version) => comparable(version) && cmp(version, operator as Operator, bound)
  // All parts but the last are fixed: `~> 1.0` admits 1.2.0, and `~> 1.0.0` does not.
  const fixed = [bound.major, bound.minor].slice(0, digits.split('.').length - 1)
  return (version) =>
    comparable(version) &&
    !(prerelease && !version.prerelease.length) &&
    cmp(version, '>=', bound) &&
    fixed.every((part, at) => part === [version.major, version.minor][at])
}

/** Reads a query's `version`: a semver range or, if it has a comma, `!=` or `~>`, a constraint of Go kite. */
export function versionMatcher(wanted: string): (version: string) => boolean {
  const isGo = /,|!=|~>/.test(wanted)
  const range = isGo ? undefined : attempt(() => new Range(wanted))
  if (!isGo && !range && /^\w[\w.+-]*$/.test(wanted)) return (version) => version === wanted
  const tests = isGo ? wanted.split(',').map(goTerm) : [range && ((version: SemVer) => range.test(version))]
  if (tests.includes(undefined))
    throw refusal('argumentError', `The query's version "${wanted}" is neither a semver range nor a constraint`)
  return (text) => {
    const version = parse(text) ?? (/^v?\d+(\.\d+)?$/.test(text) ? padded(text.replace('v', '')) : null)
    return text === wanted || (version !== null && tests.every((test) => test?.(version)))
  }
}
