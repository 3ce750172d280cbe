import type { Header } from '../../src/core/adapter/headers.js';
import { noSuchGroup } from '../../src/core/adapter/not-provisioned.js';
import { WriteQueue } from '../../src/core/adapter/write-queue.js';
import { ValidationError } from '../../src/core/errors.js';
import { derivedId, ulid } from '../../src/core/ids.js';
import type { Message } from '../../src/core/message.js';
import { refuse } from '../../src/core/options.js';
import { UNIQUE_WINDOW } from '../../src/core/publish-options.js';
import type { PublishOptions } from '../../src/core/transport.js';
import type { Connection } from './connection.js';
import { type Delays, scheduleOrders } from './delays.js';
import type { KeptTopics } from './kept.js';
import { type NatsContent, watermillMarshaler } from './marshaler.js';
import { directSubject, publishProblem, subjectOf, WAITING_PREFIX } from './names.js';
import type { Settings } from './options.js';
import { type Encoded, encode, NOT_FOR_STREAMS } from './records.js';
import { assertFits, surelyFits } from './size.js';
import { StreamWriter } from './stream-writer.js';
import { NANOS, type Topology } from './topology.js';

/** Room for the server's headers on a due message, where they are longer than ours. */
const DUE_HEADROOM = 64;

/** What a {@link Publisher} stands on. */
export interface PublisherServices {
  readonly connection: Connection;
  readonly topology: Topology;
  readonly settings: Settings;
  readonly delays: Delays;
  readonly kept: KeptTopics;
  readonly mayCreate: boolean;
}

/** Every way for a message to leave. Each has a writer that makes sure of its own destination. */
export class Publisher {
  readonly #services: PublisherServices;
  readonly #maxBytes: number;
  readonly #writers: Readonly<Record<'plain' | 'unique' | 'delayed' | 'direct', StreamWriter>>;
  readonly #transients: WriteQueue<Encoded>;

  constructor(services: PublisherServices) {
    const { connection, topology, settings, delays, kept, mayCreate } = services;
    const { timeout } = settings;
    const writer = (ensure: (lane: string) => Promise<unknown>): StreamWriter =>
      new StreamWriter(connection, timeout, ensure);
    this.#services = services;
    this.#maxBytes = connection.maxPayload;
    this.#writers = {
      plain: writer((topic) =>
        kept.has(topic) ? kept.ensure(topic, mayCreate) : topology.ensureStreams(topic, mayCreate),
      ),
      unique: writer((topic) => this.#ensureDeduplication(topic)),
      delayed: writer(async (topic) => {
        await delays.ensureStream(mayCreate);
        await topology.ensureStreams(topic, mayCreate);
      }),
      direct: writer((lane) => this.#ensureGroup(...(JSON.parse(lane) as [string, string]))),
    };
    this.#transients = new WriteQueue({
      timeout,
      maxItems: 1000,
      maxBytes: 4 * 2 ** 20,
      write: (subject, messages, left) => sendTransient(connection, subject, messages, left),
    });
  }

  /** Throws what `send` would refuse the message with. */
  check(topic: string, message: Message, options: PublishOptions | undefined): void {
    if (options?.group === undefined) assertPublishable(topic);
    const isDelayed = Boolean(options?.delay || options?.at);
    const isPlain = !isDelayed && this.#services.settings.marshaler === watermillMarshaler;
    if (isPlain && surelyFits(message, this.#maxBytes)) return;
    this.#encode(topic, message, options ?? {}, isDelayed ? Date.now() : undefined);
  }

  send(topic: string, messages: readonly Message[], options: PublishOptions): Promise<void> {
    const { transient, delay, group, unique } = options;
    if (delay) return this.#sendLater(topic, messages, delay);
    const encoded = messages.map((message) => this.#encode(topic, message, options));
    const subject = subjectOf(topic);
    if (transient) return this.#transients.pushAll(subject, encoded, ({ data }) => data.length);
    if (unique) return this.#writers.unique.store(topic, subject, encoded);
    if (group === undefined) return this.#store(topic, subject, encoded);
    const lane = JSON.stringify([topic, group]);
    this.#writers.direct.recheck(lane);
    return this.#writers.direct.store(lane, directSubject(topic, group), encoded);
  }

  /** Publishes a message that is laid out already. The stream drops a second with the same `key`. */
  async forward(topic: string, content: NatsContent, key: string): Promise<void> {
    assertPublishable(topic);
    await this.#store(topic, subjectOf(topic), [encode(content, [messageId('due', key)])]);
  }

  /** Answers a core request. */
  async answer(subject: string, content: NatsContent): Promise<void> {
    const encoded = encode(content);
    assertFits(subject, encoded, this.#maxBytes);
    await this.#transients.push(subject, encoded, encoded.data.length);
  }

  close(): void {
    for (const writer of Object.values(this.#writers)) writer.close();
    this.#transients.close();
  }

  #store(topic: string, subject: string, encoded: readonly Encoded[]): Promise<void> {
    // Its stream may have been deleted, and made again by one who did not know to keep it.
    if (this.#services.kept.has(topic)) this.#writers.plain.recheck(topic);
    return this.#writers.plain.store(topic, subject, encoded);
  }

  /** A schedule replaces any other on its subject, so each message has a subject of its own. */
  async #sendLater(topic: string, messages: readonly Message[], delay: number): Promise<void> {
    const due = await this.#services.delays.dueAfter(delay);
    const encoded = messages.map((message) => this.#encode(topic, message, {}, due));
    await this.#writers.delayed.store(topic, () => `${WAITING_PREFIX}.${ulid()}`, encoded);
  }

  #encode(topic: string, message: Message, options: PublishOptions, due?: number): Encoded {
    const content = this.#services.settings.marshaler.marshal(message, topic);
    const isDelayed = due !== undefined;
    const orders = isDelayed ? scheduleOrders(topic, due) : ordersFor(topic, message, options);
    const encoded = encode(content, orders);
    assertFits(topic, encoded, this.#maxBytes, isDelayed ? DUE_HEADROOM : 0);
    return encoded;
  }

  async #ensureDeduplication(topic: string): Promise<void> {
    const { topology, mayCreate } = this.#services;
    for (const stream of await topology.ensureStreams(topic, mayCreate)) {
      const window = (await topology.describeStream(stream)).config.duplicate_window / NANOS;
      if (window >= UNIQUE_WINDOW) continue;
      refuse(`Cannot publish to ${JSON.stringify(topic)} as unique`, [
        `the duplicate_window of the stream "${stream}" is ${window} ms: raise it to 2 minutes`,
      ]);
    }
  }

  async #ensureGroup(topic: string, group: string): Promise<void> {
    const { topology, mayCreate } = this.#services;
    if ((await topology.findGroup(topic, group)).length === 0) throw noSuchGroup(topic, group);
    await topology.ensureDirect(topic, group, mayCreate);
  }
}

function assertPublishable(topic: string): void {
  const problem = publishProblem(topic);
  if (problem) throw new ValidationError(`Cannot publish to "${topic}" on nats: ${problem}`);
}

function ordersFor(topic: string, { id }: Message, options: PublishOptions): Header[] | undefined {
  if (options.transient) return [NOT_FOR_STREAMS];
  if (options.unique) return [messageId('unique', topic, id)];
  // An empty list drops a marshaler's `Nats-Msg-Id`, for which a second requeue would be swallowed.
  return options.group === undefined ? undefined : [];
}

function messageId(...parts: string[]): Header {
  return ['Nats-Msg-Id', derivedId(...parts)];
}

/** Resolves once the server has read them all. */
function sendTransient(
  connection: Connection,
  subject: string,
  messages: readonly Encoded[],
  timeout: number,
): Promise<void> {
  const send = async (): Promise<void> => {
    for (const { data, headers } of messages) connection.client.publish(subject, data, { headers });
    await connection.client.flush();
    // A denial arrives before the flush's answer, but takes longer to come through the client.
    await new Promise((resolve) => process.nextTick(resolve));
  };
  return connection.run(send, timeout, (denied) => denied === subject);
}
