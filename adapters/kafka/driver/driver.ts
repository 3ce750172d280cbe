// The seam between the adapter and its client. Nothing outside this folder knows kafkajs.
import type { ConnectionOptions } from 'node:tls';
import { TransportError, type TransportErrorCode } from '../../../src/core/errors.js';
import type { KafkaRecordHeader } from '../marshaler.js';
import type { KafkaTopicOptions } from '../options.js';

/** A failed call. `reason` is the name of Kafka's error code, when Kafka gave one. */
export class KafkaError extends TransportError {
  readonly reason: string | undefined;

  constructor(code: TransportErrorCode, message: string, reason?: string, cause?: Error) {
    super(code, message, cause && { cause });
    this.reason = reason;
  }
}

/** Whether Kafka answered with one of these errors. */
export function isBecause(error: unknown, ...reasons: string[]): boolean {
  return error instanceof KafkaError && reasons.includes(error.reason ?? '');
}

/** Whether the same call may succeed later. */
export function isPassing(error: unknown): boolean {
  return error instanceof TransportError && error.code !== 'BROKER_REFUSED';
}

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** Where the first connection goes, and how every connection is secured. */
export interface Access {
  readonly seeds: readonly Address[];
  readonly clientId: string;
  readonly ssl?: boolean | ConnectionOptions;
  readonly sasl?: {
    readonly mechanism: string;
    readonly username?: string;
    readonly password?: string;
  };
}

export interface TopicPartition {
  readonly topic: string;
  readonly partition: number;
}

/** A record on its way out. */
export interface NewRecord {
  readonly key: Uint8Array | null;
  readonly value: Uint8Array | null;
  readonly headers: readonly (readonly [name: string, value: string | Uint8Array | null])[];
}

/** A record as the log holds it. Offsets are exact up to 2^53, which no partition reaches. */
export interface StoredRecord extends NewRecord {
  readonly offset: number;
  readonly timestamp: number;
  readonly headers: readonly KafkaRecordHeader[];
}

export interface Position extends TopicPartition {
  readonly offset: number;
}

export interface Commit extends Position {
  readonly metadata: string;
}

/** What one partition gave. `next` is past the gaps too, such as aborted transactions. */
export interface Fetched extends TopicPartition {
  readonly records: readonly StoredRecord[];
  readonly next: number;
  /** Why nothing could be read from `next` on. */
  readonly error?: Error;
}

/** A member of one generation of a group. */
export interface Seat {
  readonly memberId: string;
  readonly generation: number;
}

/** What a member asks for. `owned` is what it has now, the hardest to give up first. */
export interface Claim {
  readonly topics: readonly string[];
  readonly owned: readonly TopicPartition[];
}

/** What the leader of a group is asked to do. */
export type Assign = (
  protocol: string,
  claims: ReadonlyMap<string, Claim>,
) => Promise<ReadonlyMap<string, readonly TopicPartition[]>>;

export interface JoinRequest extends Claim {
  /** Assignors, the preferred one first. */
  readonly protocols: readonly string[];
  readonly sessionTimeout: number;
  readonly rebalanceTimeout: number;
  readonly assign: Assign;
}

/** One member's line to its group's coordinator. Make one call at a time, except for `leave`. */
export interface GroupChannel {
  join(request: JoinRequest): Promise<Seat & { readonly assigned: readonly TopicPartition[] }>;
  heartbeat(seat: Seat, timeout: number): Promise<void>;
  commit(seat: Seat, commits: readonly Commit[], timeout: number): Promise<void>;
  /** Fails a call that is under way, and tells the coordinator. */
  leave(): Promise<void>;
  close(): void;
}

/** Connections of one reader, which its long polls may block. */
export interface FetchChannel {
  /** Takes partitions that have this leader. */
  fetch(leader: number, from: readonly Position[], wait: number): Promise<Fetched[]>;
  /** Fails the fetches under way. The next one connects again. */
  interrupt(): void;
}

/** A Kafka cluster. Each call is tried once, within a deadline, and fails with a `KafkaError`. */
export interface Driver {
  /** The leader of each partition (-1 for none), or `undefined` if there is no such topic. */
  leaders(topic: string, maxAge?: number, timeout?: number): Promise<readonly number[] | undefined>;
  /** The id that `leaders` last saw, if the cluster gives ids. A topic that is made again has another. */
  idOf(topic: string): string | undefined;
  /** The id that the topic has now. */
  identify(topic: string): Promise<string | undefined>;
  /** Those of the topics that exist and may be seen, in one call. */
  existing(topics: readonly string[]): Promise<string[]>;
  /** Succeeds too if the topic exists. */
  createTopic(topic: string, options: KafkaTopicOptions): Promise<void>;
  /** Sets these settings, and leaves the others. */
  configureTopic(topic: string, config: Readonly<Record<string, string | number>>): Promise<void>;
  deleteTopic(topic: string): Promise<void>;
  /** Writes a batch to each partition of one leader. Gives the errors by partition. */
  produce(
    leader: number,
    topic: string,
    batches: ReadonlyMap<number, readonly NewRecord[]>,
    timeout: number,
  ): Promise<Map<number, KafkaError>>;
  /** Where each partition stands at a time, by partition. */
  offsets(topic: string, at: 'oldest' | 'latest' | Date, only?: number[]): Promise<Position[]>;
  /** All that a group has committed. */
  committed(group: string): Promise<Commit[]>;
  /** Commits from outside a group. Gives false if the group has members, which forbids it. */
  moveGroup(group: string, positions: readonly Position[]): Promise<boolean>;
  /** Gives false if the group has members. */
  deleteGroup(group: string): Promise<boolean>;
  openGroup(group: string): GroupChannel;
  openFetch(): FetchChannel;
  close(): void;
}
