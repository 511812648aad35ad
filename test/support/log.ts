/** Options that collect what the default level logs, in `lines`. */
export function errorLog() {
  const lines = []
  return { lines, options: { logger: (_, line) => lines.push(line), logLevel: 'error' } }
}
