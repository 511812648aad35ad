// Puts the declarations of two versions of the package into one program, and compares what their entries export.
import { join } from 'node:path'
import ts from 'typescript'
import { ROOT } from '../support/process.js'
import { Comparison, GIVEN, NEWLY_REQUIRED, TAKEN } from './narrowing.js'

const OPTIONS = { strict: true, target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.NodeNext, types: [] }
const PROBE = join(ROOT, 'probe.ts')

/** The argument for the types that compute something from a kite's methods. */
const SAMPLE = `{
  square(x: number): number
  count(to: number): AsyncGenerator<number>
  fs: { read(path: string): Promise<{ at: Date; close(force: boolean): void }> }
}`

const parsed = new Map()

/** `read` may stand in for the disk. */
function programOf(roots, read, probe) {
  const host = ts.createCompilerHost(OPTIONS)
  host.readFile = (file) => (file === PROBE ? probe : read(file))
  host.fileExists = (file) => host.readFile(file) !== undefined
  host.directoryExists = undefined
  host.getSourceFile = (file, options) => {
    // With its private members, a class is unlike its twin in the other version.
    const text = host.readFile(file)?.replaceAll('#private;', '')
    if (text === undefined) return undefined
    if (parsed.get(file)?.text !== text) parsed.set(file, ts.createSourceFile(file, text, options))
    return parsed.get(file)
  }
  return ts.createProgram(roots, OPTIONS, host)
}

function exportsOf(program, file) {
  const checker = program.getTypeChecker()
  const resolve = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol)
  const symbols = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)))
  return new Map(symbols.map((symbol) => [symbol.name, resolve(symbol)]))
}

/** Each way in which a program can write an exported type: bare, and with an argument if it takes any. */
function spellings([name, symbol]) {
  if (!(symbol.flags & ts.SymbolFlags.Type)) return []
  const [first] = symbol.declarations[0].typeParameters ?? []
  return [name, ...(first ? [`${name}<${first.constraint ? '[number]' : 'Sample'}>`] : [])]
}

/** What has gone or narrowed, given for each entry its `label` and the files of its `old` and present (`now`) types. */
export function narrowings(entries, read = ts.sys.readFile) {
  const files = entries.flatMap(({ old, now }) => [old, now])
  const listing = programOf(files, read)
  const uses = entries.flatMap((entry) => {
    const kept = exportsOf(listing, entry.now)
    const exported = [...exportsOf(listing, entry.old)].filter(([name]) => kept.has(name))
    return exported.flatMap(spellings).map((spelling) => ({ ...entry, spelling }))
  })
  const lines = uses.map(({ old, now, spelling }, at) => {
    const types = [old, now].map((file) => `import(${JSON.stringify(file.replace(/d\.ts$/, 'js'))}).${spelling}`)
    return `export type Use${at} = [${types}]`
  })
  const program = programOf([PROBE, ...files], read, [...lines, `type Sample = ${SAMPLE}`].join('\n'))
  const [checker, probe] = [program.getTypeChecker(), program.getSourceFile(PROBE)]
  const folders = files.map((file) => join(file, '..'))
  const isOurs = (node) => folders.some((folder) => node.getSourceFile().fileName.startsWith(folder))
  const comparison = new Comparison(checker, isOurs)

  const faults = program.getSemanticDiagnostics(probe).map(({ start, messageText }) => {
    const { spelling } = uses[probe.getLineAndCharacterOfPosition(start).line]
    return `${spelling} does not compile: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`
  })

  // Functions and classes come first: they show which way each type goes.
  for (const { label, old, now } of entries) {
    const kept = exportsOf(program, now)
    for (const [name, was] of exportsOf(program, old)) {
      // A class that declares no constructor was exported as a type alone.
      const isValue =
        was.flags & ts.SymbolFlags.Class ? was.members.has('__constructor') : was.flags & ts.SymbolFlags.Value
      if (!kept.has(name)) faults.push(`${label}: ${name} is gone`)
      else if (isValue && !(kept.get(name).flags & ts.SymbolFlags.Value)) faults.push(`${label}: ${name} is no value`)
      else if (isValue)
        faults.push(
          ...comparison.faults(checker.getTypeOfSymbol(was), checker.getTypeOfSymbol(kept.get(name)), TAKEN, name),
        )
    }
  }

  uses.forEach(({ spelling }, at) => {
    const [old, now] = probe.statements[at].type.elements.map((node) => checker.getTypeFromTypeNode(node))
    const found = comparison.faults(old, now, comparison.isGiven(old) ? GIVEN : TAKEN, spelling)
    // Whether a new member must be given depends on the use: `Limits` is only ever given in part.
    faults.push(...found.filter((fault) => !fault.endsWith(NEWLY_REQUIRED)))
  })
  return [...new Set(faults)]
}
