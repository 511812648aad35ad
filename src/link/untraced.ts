/**
 * Makes an error with no stack. It is for those whose stack would show only the inside of this library, and would keep
 * alive all that its frames refer to.
 */
export function untraced<Made extends Error>(make: () => Made): Made {
  const error = make()
  error.stack = `${error.name}: ${error.message}`
  return error
}

/** Why a link has ended. */
export const linkError = (why: string, options?: ErrorOptions): Error => untraced(() => new Error(why, options))
