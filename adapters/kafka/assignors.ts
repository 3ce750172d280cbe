import type { Claim, TopicPartition } from './driver/driver.js';

const STICKY = 'millrace-sticky-1';

/** `range` is what a group falls back to when it has Go or Java members. */
export const PROTOCOLS: readonly string[] = [STICKY, 'range'];

/** Shares out each topic evenly among the members that ask for it. `counts` has their partitions. */
export function assign(
  protocol: string,
  claims: ReadonlyMap<string, Claim>,
  counts: ReadonlyMap<string, number>,
): Map<string, TopicPartition[]> {
  const ids = [...claims.keys()].sort();
  const assigned = new Map(ids.map((id) => [id, [] as TopicPartition[]]));
  for (const [topic, count] of counts) {
    const members = ids
      .filter((id) => claims.get(id)?.topics.includes(topic))
      .map((id) => {
        const owned = protocol === STICKY ? (claims.get(id) as Claim).owned : [];
        return { id, owned: owned.filter((each) => each.topic === topic), got: [] as number[] };
      })
      .sort((a, b) => b.owned.length - a.owned.length);
    const free = new Set(Array(count).keys());
    const fill = (candidatesOf: (member: (typeof members)[number]) => Iterable<number>): void => {
      for (const [rank, member] of members.entries()) {
        const share = Math.floor(count / members.length) + Number(rank < count % members.length);
        for (const partition of candidatesOf(member)) {
          if (member.got.length < share && free.delete(partition)) member.got.push(partition);
        }
      }
    };
    fill(({ owned }) => owned.map(({ partition }) => partition));
    fill(() => free);
    for (const { id, got } of members) {
      assigned.get(id)?.push(...got.map((partition) => ({ topic, partition })));
    }
  }
  return assigned;
}
