import { type ConsumerInfo, DiscardPolicy } from '@nats-io/jetstream';
import type { Header } from '../../src/core/adapter/headers.js';
import { WriteQueue } from '../../src/core/adapter/write-queue.js';
import { ConfigError, TransportError } from '../../src/core/errors.js';
import type { Connection } from './connection.js';
import { DELAY_STREAM, DUE_PREFIX, moverName, subjectOf, WAITING_PREFIX } from './names.js';
import type { InternalStream, Topology } from './topology.js';

/** The server refuses schedules on a stream that discards new messages. With no limit, none goes. */
const STREAM: InternalStream = {
  name: DELAY_STREAM,
  subjects: [`${WAITING_PREFIX}.>`, `${DUE_PREFIX}.>`],
  discard: DiscardPolicy.Old,
  allow_msg_schedules: true,
  allow_rollup_hdrs: true,
};

/** How long one reading of the server's clock is trusted. */
const CLOCK_LIFE = 60_000;

/** The headers that have the server store a message again at `due`, where its movers find it. */
export function scheduleOrders(topic: string, due: number): Header[] {
  return [
    ['Nats-Schedule', `@at ${new Date(due).toISOString()}`],
    ['Nats-Schedule-Target', `${DUE_PREFIX}.${subjectOf(topic)}`],
  ];
}

/** The stream in which delayed messages wait, on the server's schedules and by its clock. */
export class Delays {
  readonly #connection: Connection;
  readonly #topology: Topology;
  /** Makes one reading serve all who wait for it, and tries it again through a reconnect. */
  readonly #readings: WriteQueue<undefined>;
  /** The most that the server's clock can be ahead of `performance.now()`. */
  #lead = 0;
  #readAt = Number.NEGATIVE_INFINITY;

  constructor(connection: Connection, topology: Topology, timeout: number, mayCreate: boolean) {
    this.#connection = connection;
    this.#topology = topology;
    this.#readings = new WriteQueue({
      timeout,
      maxItems: Number.POSITIVE_INFINITY,
      write: () => this.#readClock(mayCreate),
    });
  }

  /** Schedules came with nats-server 2.12. */
  get areSupported(): boolean {
    const [major = 0, minor = 0] = this.#connection.version.split('.').map(Number);
    return major > 2 || minor >= 12;
  }

  async ensureStream(mayCreate: boolean): Promise<void> {
    if (!this.areSupported) {
      throw new ConfigError('Cannot delay a message on nats', [
        `delays need nats-server 2.12 or later, and this is ${this.#connection.version}`,
      ]);
    }
    await this.#topology.ensureInternal(STREAM, mayCreate);
  }

  /** The consumer of the topic's due messages. */
  async ensureMover(topic: string, mayCreate: boolean): Promise<ConsumerInfo> {
    await this.ensureStream(mayCreate);
    const subject = `${DUE_PREFIX}.${subjectOf(topic)}`;
    return this.#topology.ensureConsumer(DELAY_STREAM, moverName(topic), subject, mayCreate);
  }

  /** When a delay that starts now ends on the server's clock: never too soon, however wrong ours is. */
  async dueAfter(delay: number): Promise<number> {
    const now = performance.now();
    if (Math.abs(Date.now() - this.#readAt) > CLOCK_LIFE) {
      await this.#readings.push(DELAY_STREAM, undefined).catch((error) => {
        // No message has been sent.
        if (error?.code !== 'OUTCOME_UNKNOWN') throw error;
        throw new TransportError('BROKER_UNREACHABLE', error.message, { cause: error });
      });
    }
    return Math.ceil(now + this.#lead + delay);
  }

  close(): void {
    this.#readings.close();
  }

  async #readClock(mayCreate: boolean): Promise<void> {
    await this.ensureStream(mayCreate);
    const askedAt = performance.now();
    const { config, ts } = await this.#topology.describeStream(DELAY_STREAM);
    if (!config.allow_msg_schedules) {
      throw new ConfigError('Cannot delay a message on nats', [
        `the stream "${DELAY_STREAM}" must have allow_msg_schedules`,
      ]);
    }
    this.#lead = Date.parse(ts as string) + 1 - askedAt;
    this.#readAt = Date.now();
  }
}
