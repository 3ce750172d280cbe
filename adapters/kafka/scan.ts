import {
  type Driver,
  type Fetched,
  isBecause,
  KafkaError,
  type Position,
  type StoredRecord,
} from './driver/driver.js';
import { persist } from './persist.js';
import { missing } from './topics.js';

/** The records of one partition from `start` up to `end`, with one fetch in memory at a time. */
export async function* scan(
  driver: Driver,
  start: Position,
  end: number,
  timeout: number,
): AsyncGenerator<StoredRecord, void, undefined> {
  const { topic, partition } = start;
  const channel = driver.openFetch();
  const fetchFrom = async (offset: number): Promise<Pick<Fetched, 'records' | 'next'>> => {
    const leaders = await driver.leaders(topic);
    if (!leaders) throw missing(topic);
    const from = [{ topic, partition, offset }];
    const [answer] = await channel.fetch(leaders[partition] ?? -1, from, 0);
    if (answer && answer.next > offset) return answer;
    if (isBecause(answer?.error, 'OFFSET_OUT_OF_RANGE')) {
      const [oldest] = await driver.offsets(topic, 'oldest', [partition]);
      if (oldest && oldest.offset > offset) return { records: [], next: oldest.offset };
    }
    const text = `Partition ${partition} of the topic "${topic}" ends before offset ${end}`;
    throw answer?.error ?? new KafkaError('BROKER_UNREACHABLE', text);
  };
  try {
    for (let { offset } = start; offset < end; ) {
      const { records, next } = await persist(timeout, () => fetchFrom(offset));
      for (const record of records) if (record.offset < end) yield record;
      offset = next;
    }
  } finally {
    channel.interrupt();
  }
}

/** Where a partition starts, and the offset that its next record will get. */
export interface Extent extends Position {
  readonly end: number;
}

/** What each partition of a topic holds now. */
export function extentsOf(driver: Driver, topic: string, timeout: number): Promise<Extent[]> {
  return persist(timeout, async () => {
    const starts = await driver.offsets(topic, 'oldest');
    const ends = await driver.offsets(topic, 'latest');
    return starts.map(({ partition, offset }) => {
      return { topic, partition, offset, end: ends[partition]?.offset ?? offset };
    });
  });
}
