import type { BaseSubscription, SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { BaseTransport, type GroupRequest } from '../../src/core/adapter/transport.js';
import { WriteQueue } from '../../src/core/adapter/write-queue.js';
import { ValidationError } from '../../src/core/errors.js';
import type { Message } from '../../src/core/message.js';
import type { PublishOptions, StartPosition, SubscribeOptions } from '../../src/core/transport.js';
import { BroadcastSubscription } from './broadcast-subscription.js';
import { CAPABILITIES } from './capabilities.js';
import type { Connection } from './connection.js';
import { GroupSubscription } from './group-subscription.js';
import { Ledger } from './ledger.js';
import { watermillMarshaler } from './marshaler.js';
import { publishProblem, subjectOf } from './names.js';
import type { Settings } from './options.js';
import type { Services } from './pull-subscription.js';
import { type Encoded, encode } from './records.js';
import { assertFits, surelyFits } from './size.js';
import { StreamWriter } from './stream-writer.js';
import { Topology } from './topology.js';
import { TransientSubscription } from './transient-subscription.js';

/** NATS: a stream per topic and a pull consumer per group, and core NATS for what is transient. */
export class NatsTransport extends BaseTransport {
  readonly #services: Services;
  readonly #writer: StreamWriter;
  readonly #ledger: Ledger;
  readonly #transients: WriteQueue<Encoded>;

  constructor(connection: Connection, settings: Settings) {
    super({ ...CAPABILITIES, maxMessageBytes: connection.maxPayload }, settings);
    const { timeout } = settings;
    const topology = new Topology(connection, settings);
    this.#services = { connection, topology, settings };
    this.#writer = new StreamWriter(connection, timeout, (topic) =>
      topology.ensureStreams(topic, this.mayCreate),
    );
    this.#ledger = new Ledger(connection, timeout, () => topology.ensureLedger(this.mayCreate));
    this.#transients = new WriteQueue({
      timeout,
      maxItems: 1000,
      maxBytes: 4 * 2 ** 20,
      write: (subject, messages, left) => sendTransient(connection, subject, messages, left),
    });
  }

  override check(topic: string, message: Message, options?: PublishOptions): void {
    super.check(topic, message, options);
    const problem = publishProblem(topic);
    if (problem) throw new ValidationError(`Cannot publish to "${topic}" on nats: ${problem}`);
    const isPlain = this.#services.settings.marshaler === watermillMarshaler;
    if (isPlain && surelyFits(message, this.capabilities.maxMessageBytes)) return;
    this.#encode(topic, message, options?.transient ?? false);
  }

  protected send(
    topic: string,
    messages: readonly Message[],
    { transient = false }: PublishOptions,
  ): Promise<void> {
    const encoded = messages.map((message) => this.#encode(topic, message, transient));
    const subject = subjectOf(topic);
    return transient
      ? this.#transients.pushAll(subject, encoded, ({ data }) => data.length)
      : this.#writer.store(topic, subject, encoded);
  }

  protected createSubscription(request: SubscriptionRequest): BaseSubscription<unknown> {
    if (request.transient) return new TransientSubscription(request, this.#services);
    return request.group === undefined
      ? new BroadcastSubscription(request, this.#services)
      : new GroupSubscription(request, this.#services, this.#ledger);
  }

  protected async create(request: GroupRequest): Promise<void> {
    const { topic, group, transient, mayCreate } = request;
    const { topology } = this.#services;
    if (transient) return;
    if (group === undefined) await topology.ensureStreams(topic, mayCreate);
    else await topology.ensureGroup({ ...request, group });
  }

  protected async reset(topic: string, group: string, to: StartPosition): Promise<boolean> {
    const { topology } = this.#services;
    const consumers = await topology.findGroup(topic, group);
    for (const consumer of consumers) {
      await topology.moveConsumer(consumer, to);
      await this.#ledger.forget(consumer.stream_name, consumer.name);
    }
    return consumers.length > 0;
  }

  protected async remove(topic: string, group: string): Promise<void> {
    const { topology } = this.#services;
    for (const { stream_name, name } of await topology.findGroup(topic, group)) {
      await topology.deleteConsumer(stream_name, name);
      await this.#ledger.forget(stream_name, name);
    }
  }

  protected override groupRequest(
    action: string,
    topic: string,
    options: SubscribeOptions,
    problems: string[],
  ): GroupRequest {
    if (typeof topic === 'string' && /(^|\.)>\./.test(topic)) {
      problems.push('on nats, the wildcard > must come last');
    }
    return super.groupRequest(action, topic, options, problems);
  }

  protected dispose(): Promise<void> {
    this.#writer.close();
    this.#ledger.close();
    this.#transients.close();
    return this.#services.connection.close();
  }

  #encode(topic: string, message: Message, transient: boolean): Encoded {
    const encoded = encode(this.#services.settings.marshaler.marshal(message, topic), transient);
    assertFits(topic, encoded, this.capabilities.maxMessageBytes);
    return encoded;
  }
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
