/**
 * `{ ...base, ...more }`, for whatever is made for each connection or message. In Node 20 a literal that starts with a
 * spread, and then gains a key, gets a hidden class of its own each time. That takes a kilobyte or more of old space,
 * and 10 to 40 times as long. Naming the prototype first avoids it, and unlike `Object.assign` runs no `__proto__` setter.
 */
export const extended = <Base extends object, More extends object>(base: Base | undefined, more: More): Base & More =>
  ({ __proto__: Object.prototype, ...base, ...more }) as object as Base & More
