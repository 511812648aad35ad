// Reads the source with the type checker: what is public, and which property names nobody outside can know.
import ts from 'typescript'

const config = ts.parseJsonConfigFileContent(ts.readConfigFile('tsconfig.json', ts.sys.readFile).config, ts.sys, '.')
const program = ts.createProgram(config.fileNames, config.options)
const checker = program.getTypeChecker()

const isOurs = (node) => !node.getSourceFile().fileName.includes('node_modules')
const hasTag = (node, name) => ts.getJSDocTags(node).some(({ tagName }) => tagName.text === name)
const resolve = (symbol) => (symbol && symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol)
const isType = (node) =>
  ts.isClassDeclaration(node) || ts.isInterfaceDeclaration(node) || ts.isTypeAliasDeclaration(node)

function walk(node, visit) {
  if (visit(node) !== false) ts.forEachChild(node, (child) => void walk(child, visit))
}

/** Writes JavaScript and declarations. Reporting type errors is the job of `npm run typecheck`. */
export const compile = () => program.emit()

/** Each entry point's exports, as `[name, symbol]`. */
export function exportsOf(entry) {
  const module = checker.getSymbolAtLocation(program.getSourceFile(`src/entry/${entry}.ts`))
  return checker.getExportsOfModule(module).map((symbol) => [symbol.name, resolve(symbol)])
}

/** Visits the signatures of these entry points' exports, and of every type of ours that they mention. */
function walkPublic(entries, visit = () => {}) {
  const declarations = new Set(entries.flatMap(exportsOf).flatMap(([, symbol]) => symbol.declarations))
  for (const declaration of declarations)
    walk(declaration, (node) => {
      const hidden = ts.isBlock(node) || hasTag(node, 'internal') || (node.name && ts.isPrivateIdentifier(node.name))
      if (hidden || node.parent.initializer === node) return false
      visit(node)
      if (ts.isIdentifier(node))
        for (const other of resolve(checker.getSymbolAtLocation(node))?.declarations ?? [])
          if (isOurs(other) && isType(other)) declarations.add(other)
    })
  return declarations
}

function reachable(entries) {
  const files = new Set(entries.map((entry) => program.getSourceFile(`src/entry/${entry}.ts`)))
  for (const file of files)
    for (const { moduleSpecifier, importClause } of file.statements) {
      const target =
        moduleSpecifier && !importClause?.isTypeOnly && checker.getSymbolAtLocation(moduleSpecifier)?.valueDeclaration
      if (target && isOurs(target)) files.add(target)
    }
  return files
}

const isMember = (node) =>
  node.name?.text && (isType(node.parent) || ts.isParameterPropertyDeclaration(node, node.parent))

/** The name that a node reads or writes, and the declared property that it means, if it means one. */
function propertyUse(node) {
  const on = (type, name) => [name, checker.getNonNullableType(type).getProperty(name)]
  if (ts.isPropertyAccessExpression(node)) return [node.name.text, checker.getSymbolAtLocation(node.name)]
  if (ts.isElementAccessExpression(node)) return [node.argumentExpression.text]
  if (node.operatorToken?.kind === ts.SyntaxKind.InKeyword) return [node.left.text]
  if (ts.isBindingElement(node) && ts.isObjectBindingPattern(node.parent))
    return on(checker.getTypeAtLocation(node.parent), (node.propertyName ?? node.name).text)
  const expected =
    node.name?.text && ts.isObjectLiteralExpression(node.parent) && checker.getContextualType(node.parent)
  return expected ? on(expected, node.name.text) : undefined
}

/**
 * The members of our own types whose names can be shortened in these entry points. A name is kept if it is public,
 * if it belongs to an enum or a type marked `@foreign`, or if they use it on a library's type or on unchecked data. Everything
 * from the wire is read as unchecked data, so a name that any other part reads in that way is kept too.
 */
export function privateNames(entries) {
  const [names, kept] = [new Set(), new Set(['constructor'])]
  const keep = (node) => void (node.name && !ts.isParameter(node) && kept.add(node.name.text))
  const bundled = reachable(entries)
  walkPublic(entries, keep)
  for (const file of program.getSourceFiles().filter(isOurs))
    walk(file, (node) => {
      if (ts.isEnumDeclaration(node) || (isType(node) && hasTag(node, 'foreign'))) walk(node, keep)
      if (node.parent && isMember(node) && bundled.has(file)) names.add(node.name.text)
      const [name, symbol] = (node.parent && propertyUse(node)) ?? []
      const declared = symbol?.declarations ?? []
      if (
        bundled.has(file)
          ? !declared.length || !declared.every(isOurs)
          : !declared.length && !ts.isObjectLiteralExpression(node.parent ?? node)
      )
        kept.add(name)
    })
  return [...names].filter((name) => /^\w+$/.test(name) && !kept.has(name))
}
