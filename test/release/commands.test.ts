import { expect, test } from 'vitest'
import { range } from '../support/mesh.js'
import { cli, lost, RELEASE } from '../support/release.js'

const helpOf = async (folder, ...command) => (await cli(folder, [...command, '--help'])).stdout.trim()

/** The rows under the headings that match, each as its term and its description on one line. */
const rowsOf = (help, heading) =>
  help
    .split('\n\n')
    .filter((section) => heading.test(section.split('\n')[0]))
    .flatMap((section) =>
      section
        .replace(/\n {3,}/g, ' ')
        .split('\n')
        .slice(1),
    )
    .map((row) => row.trim().split(/ {2,}/))

/** The numbers of arguments, up to a few, that the usage line allows. */
function argumentCounts(help) {
  const [usage] = help.replace('[options]', '').split('\n')
  const [least, optional] = [/<.*?>/g, /\[.*?\]/g].map((pattern) => usage.match(pattern)?.length ?? 0)
  return range(6).filter((count) => count >= least && (count <= least + optional || usage.includes('...')))
}

function flagFacts([term, description = '']) {
  const traits = [
    term.includes('<') || term.includes('[') ? 'takes a value' : '',
    term.includes('<') ? '' : 'stands alone',
    description.includes('may be repeated') ? 'may be repeated' : '',
    /env: \w+/.exec(description)?.[0],
    // A default that is a value, and not a description of one.
    /default: ("[^"]*"|[\d~][^\s,)]*)/.exec(description)?.[0],
    ...(/choices: ((?:"[^"]*",? ?)+)/.exec(description)?.[1].match(/"[^"]*"/g) ?? []).map((each) => `takes ${each}`),
  ].filter(Boolean)
  return term.match(/(?<=^| )--?[\w-]+/g).flatMap((flag) => traits.map((trait) => `${flag} ${trait}`))
}

async function factsOf(folder) {
  const overview = await helpOf(folder)
  const facts = rowsOf(overview, /Options:$/).flatMap(flagFacts)
  for (const [term] of rowsOf(overview, /^Commands:$/)) {
    const names = term.split(' ')[0].split('|')
    facts.push(...names)
    if (names[0] === 'help') continue
    const help = await helpOf(folder, names[0])
    const own = [
      ...argumentCounts(help).map((count) => `takes ${count} arguments`),
      ...rowsOf(help, /Options:$/).flatMap(flagFacts),
    ]
    facts.push(...names.flatMap((name) => own.map((fact) => `${name} ${fact}`)))
  }
  return facts
}

test.skipIf(!RELEASE)('no released command, argument or flag is gone or narrower', { timeout: 120_000 }, async () => {
  expect(await lost(factsOf)).toEqual([])
})
