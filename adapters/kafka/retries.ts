// A log can only wait in order. So each partition of a group's retry topic stands for one length of
// wait, and a record steps down through them until it is due. All of this is a stored format.
import { OWN_HEADER_PREFIX } from '../../src/core/adapter/headers.js';
import { asBuffer } from '../../src/core/bytes.js';
import type { NewRecord, StoredRecord } from './driver/driver.js';
import type { KafkaRecord } from './marshaler.js';

/** How long a record stays in each partition. */
export const WAITS: readonly number[] = [
  0, 500, 2000, 8000, 32_000, 240_000, 1_800_000, 21_600_000,
];
/** What is left of a wait below this is spent in place, which holds others up by no more. */
const SHORTEST = 500;
const RETRY_HEADER = `${OWN_HEADER_PREFIX}retry`;
const RETRY = /^1 (\d+) ([1-9]\d*) (\d+) (\d+) (-?\d+)$/;

/** When a record is to be delivered again, and as which attempt. */
export interface Retry {
  readonly due: number;
  readonly attempt: number;
}

/** A copy of a record for the retry topic, and the partition that it waits in next. */
export function retryCopy(
  { key, value, headers, partition, offset, timestamp }: KafkaRecord,
  { due, attempt }: Retry,
): { record: NewRecord; partition: number } {
  const left = Math.max(0, due - Date.now());
  const numbers = [1, due, attempt, partition, offset, timestamp];
  const note = numbers.map((each) => Math.min(each, Number.MAX_SAFE_INTEGER)).join(' ');
  return {
    record: { key, value, headers: [...headers, [RETRY_HEADER, note]] },
    partition: WAITS.findLastIndex((wait) => wait <= left),
  };
}

/** What a record of the retry topic stands for. One that somebody else put there is due at once. */
export function readRetry(
  stored: StoredRecord,
  topic: string,
  level: number,
): Retry & { readonly record: KafkaRecord; readonly wakeAt: number } {
  const [name, value] = stored.headers.at(-1) ?? [];
  const note = name === RETRY_HEADER && value ? RETRY.exec(asBuffer(value).toString()) : null;
  if (!note)
    return { record: { ...stored, topic, partition: level }, due: 0, attempt: 1, wakeAt: 0 };

  const [, due = 0, attempt = 1, partition = 0, offset = 0, timestamp = 0] = note.map(Number);
  const headers = stored.headers.slice(0, -1);
  const record = {
    topic,
    partition,
    offset,
    timestamp,
    key: stored.key,
    value: stored.value,
    headers,
  };
  const stepAt = stored.timestamp + (WAITS[level] ?? 0);
  return { record, due, attempt, wakeAt: due - stepAt < SHORTEST ? due : stepAt };
}
