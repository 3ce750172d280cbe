// Kafka cannot delete one record. So a kept topic has a side topic with a marker for each record
// that was removed, a stored format: `1 <topic id> <partition> <offset>`.
import { readRecord } from '../../src/core/adapter/record.js';
import { asBuffer } from '../../src/core/bytes.js';
import type { KeptMessage } from '../../src/core/transport.js';
import { salvage } from './marshaler.js';
import { removalTopicOf } from './names.js';
import { persist } from './persist.js';
import { outgoing } from './producer.js';
import { type Extent, extentsOf, scan } from './scan.js';
import type { Shared } from './subscription.js';
import type { Destination } from './topics.js';

const MARKER = /^1 (\S+) (\d+) (\d+)$/;

/** Goes through what a topic holds now, less what has been removed. It commits nothing. */
export async function* readKept(
  shared: Shared,
  topic: string,
  mayCreate: boolean,
): AsyncGenerator<KeptMessage, void, undefined> {
  const { driver, topics, producer, settings } = shared;
  const name = await topics.find(topic);
  if (!name) return;
  // A topic that is made again has the same offsets, which the old markers must not hide.
  const id = (await persist(settings.timeout, () => driver.identify(name))) ?? '-';
  const extents = await extentsOf(driver, name, settings.timeout);
  const removals = await removalsIn(shared, topic, id, extents);
  const markers: Destination = {
    lane: `removals ${topic}`,
    resolve: () => topics.ensureRemovals(topic, mayCreate),
  };

  for (const { partition, end } of extents) {
    const removed = removals[partition] as OffsetSet;
    const start = { topic: name, partition, offset: removed.firstAbsent() };
    for await (const stored of scan(driver, start, end, settings.timeout)) {
      if (removed.has(stored.offset)) continue;
      const { message } = readRecord(settings.marshaler, { ...stored, topic, partition }, salvage);
      const value = Buffer.from(`1 ${id} ${partition} ${stored.offset}`);
      const marker = { key: null, value, headers: [] };
      yield { message, remove: () => producer.send(markers, [outgoing(marker)]) };
    }
  }
}

/** The offsets that have a marker, by partition. */
async function removalsIn(
  { driver, topics, settings: { timeout } }: Shared,
  topic: string,
  id: string,
  extents: readonly Extent[],
): Promise<OffsetSet[]> {
  const removals = extents.map((extent) => new OffsetSet(extent));
  const name = removalTopicOf(topic);
  if (!(await topics.exists(name))) return removals;
  for (const extent of await extentsOf(driver, name, timeout)) {
    for await (const { value } of scan(driver, extent, extent.end, timeout)) {
      const [, of, partition, offset] = (value && MARKER.exec(asBuffer(value).toString())) ?? [];
      if (of === id) removals[Number(partition)]?.add(Number(offset));
    }
  }
  return removals;
}

/** Some offsets of one extent, at a bit each. */
class OffsetSet {
  readonly #extent: Extent;
  readonly #bits: Uint8Array;

  constructor(extent: Extent) {
    this.#extent = extent;
    this.#bits = new Uint8Array(Math.ceil((extent.end - extent.offset) / 8));
  }

  add(offset: number): void {
    const at = offset - this.#extent.offset;
    if (at < 0 || offset >= this.#extent.end) return;
    const byte = Math.floor(at / 8);
    this.#bits[byte] = (this.#bits[byte] as number) | (1 << (at % 8));
  }

  has(offset: number): boolean {
    const at = offset - this.#extent.offset;
    return ((this.#bits[Math.floor(at / 8)] ?? 0) & (1 << (at % 8))) !== 0;
  }

  firstAbsent(): number {
    let { offset } = this.#extent;
    while (this.has(offset)) offset++;
    return offset;
  }
}
