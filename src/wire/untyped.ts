/** The type of what nobody described. */
// biome-ignore lint/suspicious/noExplicitAny: a caller who gives no type argument must be able to use the result
export type Untyped = any
