import { DiscardPolicy, RetentionPolicy, type StreamConfig } from '@nats-io/jetstream';
import type { Logger } from '../../src/core/logger.js';
import type { KeptMessage } from '../../src/core/transport.js';
import type { Connection } from './connection.js';
import { ApiCode, unless } from './errors.js';
import type { NatsMarshaler } from './marshaler.js';
import { keeperName, subjectOf } from './names.js';
import { decode, readable } from './records.js';
import { deleteMessage, nextMessage } from './stored.js';
import { isOurs, type Topology } from './topology.js';

/** Undoes each limit of a user's `streamConfig` that would drop a message. */
const LOSSLESS = {
  max_age: 0,
  max_msgs_per_subject: -1,
  discard: DiscardPolicy.New,
  discard_new_per_subject: false,
} satisfies Partial<StreamConfig>;

/** Topics whose messages stay until they are removed one by one. */
export class KeptTopics {
  readonly #connection: Connection;
  readonly #topology: Topology;
  readonly #logger: Logger;
  readonly #topics = new Set<string>();

  constructor(connection: Connection, topology: Topology, logger: Logger) {
    this.#connection = connection;
    this.#topology = topology;
    this.#logger = logger;
  }

  /** Whether this transport has been told to keep the topic. */
  has(topic: string): boolean {
    return this.#topics.has(topic);
  }

  /** A consumer that never reads holds back both our trimming and interest retention. */
  async ensure(topic: string, mayCreate: boolean): Promise<void> {
    const subject = subjectOf(topic);
    const fresh = { ...LOSSLESS, retention: RetentionPolicy.Limits, deny_delete: false };
    for (const stream of await this.#topology.ensureStreams(topic, mayCreate, fresh)) {
      const { config } = await this.#topology.describeStream(stream);
      const { retention, subjects } = config;
      const isHeld = isOurs(config) || retention === RetentionPolicy.Interest;
      const isQueue = retention === RetentionPolicy.Workqueue;
      if (isHeld && !isQueue) {
        await this.#topology.ensureConsumer(stream, keeperName(topic), subject, mayCreate);
      }
      const isLossy = dropsMessages(config);
      if (isLossy && mayCreate && isOurs(config) && subjects.every((each) => each === subject)) {
        await this.#connection.manage((manager) => manager.streams.update(stream, LOSSLESS));
      } else if ((isLossy || isQueue) && !this.has(topic)) {
        this.#logger.warn({ topic, stream }, 'The stream of a kept topic can drop its messages');
      }
    }
    this.#topics.add(topic);
  }

  /** Fetches by sequence, so it changes nothing on the server and any number can run at once. */
  async *browse(topic: string, marshaler: NatsMarshaler): AsyncGenerator<KeptMessage> {
    const connection = this.#connection;
    const subject = subjectOf(topic);
    const gone = unless(ApiCode.streamNotFound);
    for (const stream of await this.#topology.findStreams(topic)) {
      const end = (await this.#topology.describeStream(stream).catch(gone))?.state.last_seq ?? 0;
      for (let next = 1; next <= end; ) {
        const found = await nextMessage(connection, stream, next, subject).catch(gone);
        if (!found || found.seq > end) break;
        const stored = { stream, sequence: found.seq, timestamp: nanosOf(found.timestamp) };
        const { message } = decode(marshaler, found.subject, readable(found), stored);
        yield { message, remove: () => deleteMessage(connection, stream, found.seq) };
        next = found.seq + 1;
      }
    }
  }
}

function dropsMessages(config: StreamConfig): boolean {
  const { max_age, max_msgs, max_bytes, max_msgs_per_subject, discard } = config;
  const dropsWhenFull = discard === DiscardPolicy.Old && (max_msgs > 0 || max_bytes > 0);
  const dropsBySubject = max_msgs_per_subject > 0 && !config.discard_new_per_subject;
  return max_age > 0 || dropsWhenFull || dropsBySubject;
}

/** An RFC 3339 time as a delivery gives it, so that a message without an id gets the same one. */
function nanosOf(time: string): string {
  const fraction = /\.(\d+)/.exec(time)?.[1] ?? '';
  return `${Math.floor(Date.parse(time) / 1000)}${fraction.padEnd(9, '0')}`;
}
