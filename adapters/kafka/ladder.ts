// A log can only wait in order. So each partition of a retry or delay topic stands for one length of
// wait, and a record steps down through them until it is due. The lengths are a stored format.

/** How long a record stays in each partition. */
export const WAITS: readonly number[] = [
  0, 500, 2000, 8000, 32_000, 240_000, 1_800_000, 21_600_000,
];
/** What is left of a wait below this is spent in place, which holds others up by no more. */
const SHORTEST = 500;

/** The partition that a record waits in next. */
export function levelFor(due: number): number {
  const left = Math.max(0, due - Date.now());
  return WAITS.findLastIndex((wait) => wait <= left);
}

/** When a record that was written to a partition at `timestamp` leaves it. */
export function wakeTime(level: number, timestamp: number, due: number): number {
  const stepAt = timestamp + (WAITS[level] ?? 0);
  return due - stepAt < SHORTEST ? due : stepAt;
}
