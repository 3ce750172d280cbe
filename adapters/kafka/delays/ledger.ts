// Kafka forgets the offsets of a group that has had no members for a week, and movers are mostly
// away. So their commits are copied to one more partition of the delay topic, where each copy outlives
// the records that it is about. It is a stored format: `{"v":1,"commits":[[offset,metadata],…]}`.
import { asBuffer } from '../../../src/core/bytes.js';
import type { Commit, Position, StoredRecord } from '../driver/driver.js';
import { WAITS } from '../ladder.js';
import { delayTopicOf } from '../names.js';
import { persist } from '../persist.js';
import { outgoing } from '../producer.js';
import { type Extent, extentsOf, scan } from '../scan.js';
import type { Shared } from '../subscription.js';
import { missing } from '../topics.js';
import { readDelayed } from './delayed.js';

const COPY_PARTITION = WAITS.length;

/** What waits in a delay topic. */
export interface Backlog {
  /** Where the next record of each length of wait will be. */
  readonly ends: readonly Position[];
  /** When the first record is to be moved. */
  readonly wakeAt: number;
}

/** How far the movers of one topic have come, seen from outside their group. */
export class Ledger {
  /** Of the delay topic, and of the movers' group. */
  readonly name: string;
  readonly #shared: Shared;

  constructor(shared: Shared, topic: string) {
    this.name = delayTopicOf(topic);
    this.#shared = shared;
  }

  /** Gives `undefined` if there is no delay topic. */
  async backlog(): Promise<Backlog | undefined> {
    if (!(await this.#shared.topics.exists(this.name))) return undefined;
    const extents = await this.#extents();
    const ends = extents.slice(0, WAITS.length).map((each) => ({ ...each, offset: each.end }));
    let wakeAt = Number.POSITIVE_INFINITY;
    if (extents.every(({ offset, end }) => offset === end)) return { ends, wakeAt };
    for (const start of await this.#reconcile(extents)) {
      const head = await this.#first(start, (extents[start.partition] as Extent).end);
      if (head) wakeAt = Math.min(wakeAt, readDelayed(head, start.partition).wakeAt);
    }
    return { ends, wakeAt };
  }

  /** Where each length of wait goes on. It also brings the copy up to date. */
  async reconcile(): Promise<Commit[]> {
    return this.#reconcile(await this.#extents());
  }

  async #reconcile(extents: readonly Extent[]): Promise<Commit[]> {
    const { driver, producer, settings } = this.#shared;
    const { name: topic } = this;
    const copies = extents[COPY_PARTITION];
    if (!copies) throw missing(topic);
    const last = { ...copies, offset: Math.max(copies.offset, copies.end - 1) };
    const copy = textOf(await this.#first(last, copies.end));
    const copied = commitsIn(copy);
    const commits = await persist(settings.timeout, () => driver.committed(topic));
    const starts = extents.slice(0, WAITS.length).map(({ partition, offset: oldest }): Commit => {
      const [offset, metadata] = copied[partition] ?? [oldest, ''];
      const commit = commits.find((each) => each.topic === topic && each.partition === partition);
      return commit ?? { topic, partition, offset, metadata };
    });

    const text = JSON.stringify({ v: 1, commits: starts.map((at) => [at.offset, at.metadata]) });
    if (commits.length > 0 && text !== copy) {
      const record = { key: null, value: Buffer.from(text), headers: [] };
      const destination = { lane: `ledger ${topic}`, resolve: async () => topic };
      await producer.send(destination, [outgoing(record, () => COPY_PARTITION)]);
    }
    return starts;
  }

  #extents(): Promise<Extent[]> {
    return extentsOf(this.#shared.driver, this.name, this.#shared.settings.timeout);
  }

  async #first(start: Position, end: number): Promise<StoredRecord | undefined> {
    const { driver, settings } = this.#shared;
    for await (const record of scan(driver, start, end, settings.timeout)) return record;
    return undefined;
  }
}

function textOf(record: StoredRecord | undefined): string {
  return record?.value ? asBuffer(record.value).toString() : '';
}

/** A text that is not ours says that nothing was moved. */
function commitsIn(text: string): [offset: number, metadata: string][] {
  try {
    const { v, commits } = JSON.parse(text);
    const isCommit = ([offset, metadata]: unknown[]): boolean =>
      Number.isSafeInteger(offset) && typeof metadata === 'string';
    return v === 1 && commits.every(isCommit) ? commits : [];
  } catch {
    return [];
  }
}
