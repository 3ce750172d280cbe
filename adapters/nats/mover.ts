import type { Msg } from '@nats-io/transport-node';
import { toError } from '../../src/core/errors.js';
import type { Logger } from '../../src/core/logger.js';
import { backoff, ignore, sleep, within } from '../../src/core/time.js';
import { ACK, nak } from './acks.js';
import { Alarm } from './alarm.js';
import type { Connection } from './connection.js';
import type { Delays } from './delays.js';
import { isPassing } from './errors.js';
import { Feed, type Position } from './feed.js';
import { DELAY_STREAM, DUE_PREFIX, topicOf } from './names.js';
import type { Publisher } from './publisher.js';
import { headersOf } from './records.js';
import { deleteMessage } from './stored.js';

/** How many messages a mover has in hand. */
const ROOM = 64;
/** How long a mover that stops waits for the messages that are on their way to it. */
const DRAIN_TIME = 1000;

/** What the movers of one transport share. */
export interface MoverServices {
  readonly connection: Connection;
  readonly delays: Delays;
  readonly publisher: Publisher;
  readonly logger: Logger;
  readonly mayCreate: boolean;
}

/** Runs one mover for each topic that has subscribers. */
export class Movers {
  readonly #services: MoverServices;
  readonly #byTopic = new Map<string, { readonly stop: AbortController; subscribers: number }>();
  readonly #running = new Set<Promise<void>>();

  constructor(services: MoverServices) {
    this.#services = services;
  }

  /** Keeps the topic's mover running until the signal aborts. */
  serve(topic: string, signal: AbortSignal): void {
    if (signal.aborted) return;
    const share = this.#byTopic.get(topic) ?? { stop: new AbortController(), subscribers: 0 };
    if (share.subscribers++ === 0) {
      this.#byTopic.set(topic, share);
      const run = new Mover(topic, share.stop.signal, this.#services).run();
      this.#running.add(run);
      void run.then(() => this.#running.delete(run));
    }
    signal.addEventListener('abort', () => {
      if (--share.subscribers > 0) return;
      this.#byTopic.delete(topic);
      share.stop.abort();
    });
  }

  /** Resolves once the movers that were stopped have finished what they had in hand. */
  async finished(): Promise<void> {
    await Promise.all(this.#running);
  }
}

/**
 * Publishes a topic's due messages to it, and then deletes them. A message has the same `Nats-Msg-Id`
 * whoever moves it, so neither a crash between the two nor the mover of a wildcard makes a duplicate.
 */
class Mover {
  readonly #topic: string;
  readonly #stop: AbortSignal;
  readonly #services: MoverServices;
  readonly #alarm: Alarm;
  readonly #moves = new Set<Promise<void>>();
  #feed: Feed | undefined;
  #hasWarned = false;

  constructor(topic: string, stop: AbortSignal, services: MoverServices) {
    this.#topic = topic;
    this.#stop = stop;
    this.#services = services;
    this.#alarm = new Alarm(services.connection, stop, (to) => to === this.#feed?.pullSubject);
  }

  /** Never fails, and ends when it is stopped. */
  async run(): Promise<void> {
    const { connection, delays } = this.#services;
    let failures = 0;
    while (!this.#stop.aborted) {
      const startedAt = performance.now();
      let longestPause = 3000;
      try {
        if (delays.areSupported) await this.#follow();
      } catch (error) {
        // The subscription reports an outage, and one failure is what a change of leader costs.
        if (connection.isUp && failures > 0) this.#warn(error);
        if (!isPassing(error)) longestPause = 30_000;
      }
      failures = performance.now() - startedAt > 15_000 ? 1 : failures + 1;
      await sleep(backoff(failures, 50, longestPause), this.#stop);
    }
    this.#alarm.close();
    await Promise.all(this.#moves);
  }

  /** Pulls until the consumer fails or falls silent. */
  async #follow(): Promise<void> {
    const { connection, delays, mayCreate } = this.#services;
    const consumer = await delays.ensureMover(this.#topic, mayCreate);
    this.#alarm.reset();
    const feed = new Feed(connection, consumer, {
      onMessage: (_, msg, position) => this.#take(msg, position),
      onExpiry: () => this.#pull(),
      onFailure: (error) => this.#alarm.raise(error),
    });
    this.#feed = feed;
    try {
      while (!this.#stop.aborted && !feed.isSilent) {
        this.#pull();
        await this.#alarm.watch();
      }
    } finally {
      this.#feed = undefined;
      if (connection.isUp) await within(DRAIN_TIME, feed.drain(), ignore);
      feed.close();
    }
  }

  #pull(): void {
    if (this.#stop.aborted || this.#alarm.isRaised) return;
    try {
      this.#feed?.pull(ROOM - this.#moves.size);
    } catch (error) {
      this.#alarm.raise(this.#services.connection.explain(error));
    }
  }

  #take(msg: Msg, { sequence, deliveries }: Position): void {
    const move: Promise<void> = this.#move(msg, sequence)
      .catch((error) => {
        if (this.#services.connection.isUp) this.#warn(error);
        return nak(backoff(deliveries, 500, 30_000));
      })
      .then((answer) => void msg.respond(answer))
      // Without an answer it comes again after the lease.
      .catch(ignore)
      .then(() => {
        this.#moves.delete(move);
        this.#pull();
      });
    this.#moves.add(move);
  }

  async #move(msg: Msg, sequence: number): Promise<Uint8Array> {
    const { connection, publisher } = this.#services;
    const headers = headersOf(msg);
    const schedule = headers?.findLast(([name]) => name === 'Nats-Scheduler')?.[1];
    if (!headers || !schedule) {
      throw new Error(`Message ${sequence} of "${DELAY_STREAM}" comes from no schedule: delete it`);
    }
    const topic = topicOf(msg.subject.slice(DUE_PREFIX.length + 1));
    await publisher.forward(topic, { headers, data: msg.data }, schedule);
    try {
      await deleteMessage(connection, DELAY_STREAM, sequence);
      this.#hasWarned = false;
    } catch (error) {
      // Trying without end would publish it again each time that the stream forgets its id.
      if (isPassing(error)) throw error;
      this.#warn(error, 'Cannot delete the delayed messages that were moved; their stream grows');
    }
    return ACK;
  }

  #warn(error: unknown, text = 'Cannot move delayed messages; they wait meanwhile'): void {
    if (this.#hasWarned || this.#stop.aborted) return;
    this.#hasWarned = true;
    const fields = { topic: this.#topic, err: toError(error) };
    this.#services.logger.warn(fields, text);
  }
}
