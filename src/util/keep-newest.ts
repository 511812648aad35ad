/** Drops the entries that were added first, until no more than `most` are left. */
export function keepNewest(table: Map<unknown, unknown>, most: number): void {
  for (const oldest of table.keys()) {
    if (table.size <= most) return
    table.delete(oldest)
  }
}
