/** Where the platform has no such symbol, compilers of `await using` look for this one. */
export const DISPOSE: typeof Symbol.asyncDispose = Symbol.asyncDispose ?? Symbol.for('Symbol.asyncDispose')

/** Reactive stores leave an object with a tag of its own alone. Behind their proxies, its private members would fail. */
export function keepRaw({ prototype }: { prototype: object }): void {
  Object.defineProperty(prototype, Symbol.toStringTag, {
    configurable: true,
    get(): string {
      return this.constructor.name
    },
  })
}
