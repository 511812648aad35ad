/** Where the platform has no such symbol, compilers of `await using` look for this one. */
export const DISPOSE: typeof Symbol.asyncDispose = Symbol.asyncDispose ?? Symbol.for('Symbol.asyncDispose')

/**
 * Gives a class its own `Symbol.toStringTag`, so that reactive stores such as Vue's do not wrap its instances in a proxy,
 * through which `#private` members would throw.
 */
export function keepRaw({ prototype }: { prototype: object }): void {
  Object.defineProperty(prototype, Symbol.toStringTag, {
    configurable: true,
    get(): string {
      return this.constructor.name
    },
  })
}
