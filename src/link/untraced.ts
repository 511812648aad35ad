/**
 * Makes an error with no stack. It is for those whose stack would show only the inside of this library, and that come
 * by the thousand when a link is lost: taking a stack is most of what such an error costs.
 */
export function untraced<Made>(make: () => Made): Made {
  const limit = Error.stackTraceLimit
  Reflect.set(Error, 'stackTraceLimit', 0)
  try {
    return make()
  } finally {
    Reflect.set(Error, 'stackTraceLimit', limit)
  }
}

/** Why a link has ended. */
export const linkError = (why: string, options?: ErrorOptions): Error => untraced(() => new Error(why, options))
