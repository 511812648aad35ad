/** Stands for an application's own objects, of 32 bytes each and 8 more in the list. How often V8 collects depends on them. */
export const ballast = Array.from({ length: Number(process.env.APPLICATION_MB ?? 0) * 25_000 }, (_, n) => ({ n }))
