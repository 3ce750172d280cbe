// Making a topic is slow and nothing removes a forgotten one, so transient topics share a single
// one. Each has its place in one partition, and a header tells it from the others there.
import { OWN_HEADER_PREFIX } from '../../src/core/adapter/headers.js';
import type { NewRecord, StoredRecord } from './driver/driver.js';
import { murmur2 } from './partitioners.js';

const TOPIC_HEADER = `${OWN_HEADER_PREFIX}topic`;

/** How many partitions the shared topic is given. Further ones are never used. */
export const TRANSIENT_PARTITIONS = 16;

export function transientPartitionOf(topic: string, partitions: number): number {
  return murmur2(Buffer.from(topic), Math.min(partitions, TRANSIENT_PARTITIONS));
}

export function labelled(record: NewRecord, topic: string): NewRecord {
  return { ...record, headers: [...record.headers, [TOPIC_HEADER, topic]] };
}

/** Tells the records of one transient topic. */
export function labelTest(topic: string): (record: StoredRecord) => boolean {
  const label = Buffer.from(topic);
  return ({ headers }) => {
    const last = headers.at(-1);
    return last?.[0] === TOPIC_HEADER && last[1] !== null && label.equals(last[1]);
  };
}

export function unlabelled(record: StoredRecord): StoredRecord {
  return { ...record, headers: record.headers.slice(0, -1) };
}
