/** Runs a task for each item, so many at a time. One that fails spares none of the rest: the first error is thrown at the end. */
export async function runAll<Item>(items: Iterable<Item>, task: (item: Item) => unknown, atOnce = 16): Promise<void> {
  const [all, failures] = [[...items], [] as unknown[]]
  const left = all.values()
  const work = async (): Promise<void> => {
    for (const item of left)
      try {
        await task(item)
      } catch (error) {
        failures.push(error)
      }
  }
  await Promise.all(Array.from({ length: Math.min(all.length, atOnce) }, work))
  if (failures.length) throw failures[0]
}
