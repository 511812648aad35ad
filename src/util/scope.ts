/** Runs a task in one async context, as `AsyncLocalStorage` sees it. */
export type Scope = <Result>(task: () => Result) => Result

/** Found at run time, so that no bundler looks for it. Browsers have none. */
const Resource = globalThis.process?.getBuiltinModule?.('node:async_hooks')?.AsyncResource

const directly: Scope = (task) => task()

export function currentScope(): Scope {
  if (!Resource) return directly
  const resource = new Resource('kitemesh')
  return (task) => resource.runInAsyncScope(task)
}

const root = currentScope()

/** Runs a task outside every call's context. A socket or a queue would give it that of whoever used it first. */
export const inFreshScope: Scope = (task) => root(currentScope)(task)
