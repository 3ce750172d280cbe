/** How often a subscriber looks for what other processes have put aside: retries, delays and the like. */
export const BEAT = 1000;

/** The wait until the next look. All topics share the beat, so an idle process wakes once for them. */
export function untilBeat(): number {
  return BEAT - (performance.now() % BEAT);
}
