import { type Checkpoint, readCheckpoint } from './checkpoint.js';
import type { Commit, StoredRecord, TopicPartition } from './driver/driver.js';

/** What a cursor reads, when that is not all of the partition that it commits for. */
export interface Selection {
  readonly source: TopicPartition;
  accepts(record: StoredRecord): boolean;
}

/** One subscription's place in one partition: what it has read, handed out and finished. */
export class Cursor implements TopicPartition {
  readonly topic: string;
  readonly partition: number;
  readonly source: TopicPartition;
  /** The next offset to fetch. */
  position: number;
  /** The payload bytes that wait to be handed out. */
  bytes = 0;
  /** False once the partition is somebody else's. */
  isOwned = true;
  readonly #selection: Selection | undefined;
  /** The attempt of each record that was handed out, here or by an earlier owner, and is not done. */
  readonly #open: Map<number, number>;
  /** What an earlier owner left open, and has not been fetched yet. */
  readonly #awaited: Set<number>;
  /** How far earlier owners came. */
  readonly #inheritedEnd: number;
  #queue: StoredRecord[] = [];
  #head = 0;
  /** Records that were handed back, the newest first. */
  readonly #returned: StoredRecord[] = [];

  constructor({ topic, partition, offset, metadata }: Commit, selection?: Selection) {
    const { end, open } = readCheckpoint(offset, metadata);
    this.topic = topic;
    this.partition = partition;
    this.source = selection?.source ?? { topic, partition };
    this.position = offset;
    this.#selection = selection;
    this.#open = new Map(open);
    this.#awaited = new Set(open.keys());
    this.#inheritedEnd = end;
  }

  /** How many records wait to be handed out. */
  get size(): number {
    return this.#queue.length - this.#head + this.#returned.length;
  }

  /** The record that `take` gives next. */
  get next(): StoredRecord | undefined {
    return this.#returned.at(-1) ?? this.#queue[this.#head];
  }

  /** Takes in all that the log holds below `end`. */
  fill(records: readonly StoredRecord[], end: number): void {
    if (end <= this.position) return;
    this.#queue = this.#queue.slice(this.#head);
    this.#head = 0;
    for (const record of records) {
      const { offset } = record;
      if (offset < this.position || this.#selection?.accepts(record) === false) continue;
      if (offset < this.#inheritedEnd && !this.#awaited.delete(offset)) continue;
      this.#queue.push(record);
      this.bytes += record.value?.length ?? 0;
    }
    this.position = end;
    // Retention or compaction has taken these, and they must not hold the offset back for ever.
    for (const offset of this.#awaited) {
      if (offset >= end) break;
      this.#awaited.delete(offset);
      this.#open.delete(offset);
    }
  }

  /** Hands out the next record, which stays open until `finish`. Gives its attempt, or 0. */
  take(): number {
    const record = this.next as StoredRecord;
    if (!this.#returned.pop()) {
      this.bytes -= record.value?.length ?? 0;
      if (++this.#head === this.#queue.length) {
        this.#queue = [];
        this.#head = 0;
      }
    }
    const attempt = this.#open.get(record.offset) ?? 0;
    this.#open.set(record.offset, attempt);
    return attempt;
  }

  /** Puts a record back in its place in the order. */
  putBack(record: StoredRecord, attempt?: number): void {
    if (attempt !== undefined) this.#open.set(record.offset, attempt);
    const before = this.#returned.findLastIndex(({ offset }) => offset > record.offset);
    this.#returned.splice(before + 1, 0, record);
  }

  finish({ offset }: StoredRecord): void {
    this.#open.delete(offset);
  }

  checkpoint(): Checkpoint {
    const reached = this.#queue[this.#head]?.offset ?? this.position;
    return { end: Math.max(reached, this.#inheritedEnd), open: this.#open };
  }
}
