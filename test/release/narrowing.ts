// Compares a released type with the current one, member by member. The compiler's own assignability will not do: it
// takes a method's parameters either way round, misses an optional key that is gone, and refuses every new member.
import ts from 'typescript'

const { TypeFlags, ObjectFlags, SymbolFlags, SignatureKind, ModifierFlags } = ts

/** The way that a value goes: a program gives it to the package, or takes it from there. */
export const [GIVEN, TAKEN] = ['given', 'taken']
const opposite = (way) => (way === GIVEN ? TAKEN : GIVEN)

/** Like instances of classes, these are made by the package alone. A program only hands them back, so they may grow. */
const HANDED_BACK = ['Context', 'OutgoingCall', 'Upgrade']

export const NEWLY_REQUIRED = 'is newly required'

const is = (type, flags) => (type.flags & flags) !== 0
const variantsOf = (type) => (type.isUnion() ? type.types : [type])
const isClass = (type) => type.symbol?.flags & SymbolFlags.Class && !(type.objectFlags & ObjectFlags.Anonymous)
const isNamed = (type) => is(type, TypeFlags.Object) && (type.target ?? type).objectFlags & ObjectFlags.ClassOrInterface
const isOptional = (member) => (member.flags & SymbolFlags.Optional) !== 0
const hasModifier = ({ valueDeclaration: node }, flags) => node && ts.getCombinedModifierFlags(node) & flags
const isReadonly = (member) =>
  hasModifier(member, ModifierFlags.Readonly) || (member.flags & SymbolFlags.Accessor) === SymbolFlags.GetAccessor
const hasRest = ({ parameters }) => !!parameters.at(-1)?.valueDeclaration?.dotDotDotToken
const fewest = (lists) => lists.reduce((best, each) => (each.length < best.length ? each : best))

export class Comparison {
  #checker
  #isOurs
  #done = new Map()
  /** The released types, and the declarations of their members, that programs have been found to give. */
  #given = new Set()

  /** `isOurs` says whether a declaration belongs to either version of the package. */
  constructor(checker, isOurs) {
    this.#checker = checker
    this.#isOurs = isOurs
  }

  /** Whether the comparisons so far met this released type among what programs give. */
  isGiven(type) {
    const met = (each) => this.#given.has(each)
    const members = type.getProperties().flatMap(({ declarations = [] }) => declarations)
    return variantsOf(type).every(met) || (members.length > 0 && members.every(met))
  }

  /** What a program written for `old` can no longer do with `now`, a line each. */
  faults(old, now, way, path) {
    if (way === GIVEN) for (const variant of variantsOf(old)) this.#given.add(variant)
    if (old === now) return []
    if (isClass(old) || HANDED_BACK.includes(old.symbol?.name)) way = TAKEN
    // A class is compared once, however many type arguments it is met with, or the walk might not end.
    const key = `${old.id} ${isClass(now) ? (now.target ?? now).id : now.id} ${way}`
    if (!this.#done.has(key)) {
      this.#done.set(key, [])
      const at = isNamed(old) && !this.#isForeign(old) ? old.symbol.name.replace(/\$\d+$/, '') : path
      this.#done.set(key, [...new Set(this.#compare(old, now, way, at))])
    }
    return this.#done.get(key)
  }

  #compare(old, now, way, path) {
    const checker = this.#checker
    const changed = () => [`${path} was ${checker.typeToString(old)}, and is ${checker.typeToString(now)}`]
    const assignable = () => checker.isTypeAssignableTo(...(way === GIVEN ? [old, now] : [now, old]))
    const bound = (type) => type.getConstraint() ?? checker.getUnknownType()
    if (is(now, TypeFlags.Any) || (way === TAKEN && is(old, TypeFlags.Void))) return []
    if (is(old, TypeFlags.Any) && !is(now, TypeFlags.Simplifiable))
      return way === GIVEN && is(now, TypeFlags.Unknown) ? [] : changed()
    if (old.isTypeParameter()) {
      if (now.isTypeParameter()) return []
      return way === GIVEN ? this.faults(bound(old), now, way, path) : changed()
    }
    if (now.isTypeParameter()) return this.faults(old, (way === TAKEN && now.getDefault()) || bound(now), way, path)
    // What is computed from a type parameter is compared where that has a value.
    if (is(old, TypeFlags.Simplifiable) || is(now, TypeFlags.Simplifiable)) return []
    if (old.isUnion() || now.isUnion()) return this.#unions(old, now, way, path, changed)
    if (![old, now].every((type) => is(type, TypeFlags.Object | TypeFlags.Intersection)))
      return assignable() ? [] : changed()
    if (![old, now].some((type) => this.#isForeign(type))) return this.#objects(old, now, way, path)

    const [olds, nows] = [old, now].map((type) => (type.target ? checker.getTypeArguments(type) : []))
    const tuples = checker.isTupleType(old) && checker.isTupleType(now)
    const longer = tuples && way === TAKEN && now.target.minLength >= old.target.minLength && nows.length >= olds.length
    if (!old.target || (old.target !== now.target && !longer)) return assignable() ? [] : changed()
    return olds.flatMap((each, at) => this.faults(each, nows[at], way, `${path}[${at}]`))
  }

  /** An array, a tuple, or a named type of the platform or of another package. */
  #isForeign(type) {
    return this.#checker.isTupleType(type) || (isNamed(type) && !type.symbol.declarations.some(this.#isOurs))
  }

  /** Every variant remains. What is taken gains none, but for a further name in a set of names, such as of errors. */
  #unions(old, now, way, path, changed) {
    const [olds, nows] = [variantsOf(old), variantsOf(now)]
    const isObject = (type) => is(type, TypeFlags.Object | TypeFlags.Intersection)
    const match = (pairs) => {
      const tried = pairs.map((pair) => ({ pair, faults: this.faults(...pair, way, path) }))
      if (tried.some(({ faults }) => !faults.length)) return []
      const close = tried.filter(({ pair }) => pair.every(isObject))
      return close.length ? fewest(close.map(({ faults }) => faults)) : changed()
    }
    const kept = olds.filter((each) => way === GIVEN || !is(each, TypeFlags.Undefined | TypeFlags.Null))
    const named = olds.some((each) => each.isStringLiteral())
    const gained = way === TAKEN ? nows.filter((each) => !(named && each.isStringLiteral())) : []
    return [
      ...kept.flatMap((was) => match(nows.map((each) => [was, each]))),
      ...gained.flatMap((each) => match(olds.map((was) => [was, each]))),
    ]
  }

  #objects(old, now, way, path) {
    const checker = this.#checker
    const membersOf = (type) =>
      type
        .getProperties()
        .filter((each) => each.name !== 'prototype' && !hasModifier(each, ModifierFlags.NonPublicAccessibilityModifier))
    const [olds, nows] = [old, now].map((type) => new Map(membersOf(type).map((each) => [each.name, each])))
    const faults = []
    for (const [name, was] of olds) {
      const [member, at] = [nows.get(name), `${path}.${name}`]
      if (way === GIVEN) for (const declaration of was.declarations ?? []) this.#given.add(declaration)
      if (!member) faults.push(`${at} is gone`)
      else if (way === GIVEN && isOptional(was) && !isOptional(member)) faults.push(`${at} is no longer optional`)
      else if (way === TAKEN && !isOptional(was) && isOptional(member)) faults.push(`${at} may be missing`)
      else if (way === TAKEN && !isReadonly(was) && isReadonly(member)) faults.push(`${at} can no longer be set`)
      else faults.push(...this.faults(checker.getTypeOfSymbol(was), checker.getTypeOfSymbol(member), way, at))
    }
    for (const [name, member] of way === GIVEN ? nows : [])
      if (!olds.has(name) && !isOptional(member)) faults.push(`${path}.${name} ${NEWLY_REQUIRED}`)
    for (const { keyType, type } of checker.getIndexInfosOfType(old)) {
      const index = checker.getIndexInfosOfType(now).find((each) => each.keyType === keyType)
      faults.push(...(index ? this.faults(type, index.type, way, `${path}[key]`) : [`${path}[key] is gone`]))
    }
    for (const kind of [SignatureKind.Call, SignatureKind.Construct])
      for (const [at, was] of checker.getSignaturesOfType(old, kind).entries()) {
        const overloads = checker.getSignaturesOfType(now, kind).map((each) => this.#signatures(was, each, way, path))
        if (overloads.every((each) => each.length)) faults.push(...(overloads[at] ?? [`${path} has lost a signature`]))
      }
    return faults
  }

  #signatures(old, now, way, path) {
    const checker = this.#checker
    const needs = ({ parameters }) =>
      parameters.filter(
        ({ valueDeclaration: node }) => !node?.dotDotDotToken && !(node && checker.isOptionalParameter(node)),
      ).length
    const faults = this.#typeParameters(old.typeParameters, now.typeParameters, path)
    if (way === TAKEN && needs(now) > needs(old)) faults.push(`${path} needs more arguments`)
    for (const [at, { name }] of old.parameters.entries()) {
      const [was, type] = [old, now].map((each) => each.getTypeParameterAtPosition(at))
      if (at >= now.parameters.length && !hasRest(now)) faults.push(`${path}(${name}) is gone`)
      else faults.push(...this.faults(was, type, opposite(way), `${path}(${name})`))
    }
    return [...faults, ...this.faults(old.getReturnType(), now.getReturnType(), way, `${path}()`)]
  }

  #typeParameters(olds = [], nows = [], path) {
    const bound = (type) => type.getConstraint() ?? this.#checker.getUnknownType()
    const added = olds.length ? nows.slice(olds.length).filter((each) => !each.getDefault()) : []
    return [
      ...added.map((each) => `${path}<${each.symbol.name}> has no default`),
      ...olds.flatMap((was, index) => {
        const [now, at] = [nows[index], `${path}<${was.symbol.name}>`]
        if (!now) return [`${at} is gone`]
        if (was.getDefault() && !now.getDefault()) return [`${at} has no default`]
        const defaults = was.getDefault() ? this.faults(was.getDefault(), now.getDefault(), TAKEN, at) : []
        return [...this.faults(bound(was), bound(now), GIVEN, at), ...defaults]
      }),
    ]
  }
}
