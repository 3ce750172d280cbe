import type { SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { BaseTransport, type GroupRequest } from '../../src/core/adapter/transport.js';
import { TransportError, ValidationError } from '../../src/core/errors.js';
import { Keys, type Message } from '../../src/core/message.js';
import type { PublishOptions, StartPosition } from '../../src/core/transport.js';
import { BroadcastSubscription } from './broadcast-subscription.js';
import { CAPABILITIES } from './capabilities.js';
import { type Driver, KafkaError, type NewRecord } from './driver/driver.js';
import { GroupSubscription } from './group-subscription.js';
import { Groups } from './groups.js';
import type { KafkaMarshaler } from './marshaler.js';
import { TRANSIENT_TOPIC } from './names.js';
import type { Settings } from './options.js';
import { type Destination, type Outgoing, outgoing, Producer } from './producer.js';
import type { KafkaSubscription, Shared } from './subscription.js';
import { Topics } from './topics.js';
import { labelled, transientPartitionOf } from './transient.js';

/** A batch's header, a record's own fields and the name of the id header. */
const RECORD_OVERHEAD = 128;
const HEADER_OVERHEAD = 8;
const BAD_RECORD =
  'The marshaler must give { key, value, headers }: strings, bytes or null, with headers as ' +
  '[name, value] pairs';

/** Kafka: a topic per topic, and a consumer group and a retry topic per group. */
export class KafkaTransport extends BaseTransport {
  readonly #shared: Shared;

  constructor(driver: Driver, settings: Settings) {
    super({ ...CAPABILITIES, maxMessageBytes: settings.maxMessageBytes }, settings);
    const topics = new Topics(driver, settings);
    const groups = new Groups(driver, topics, settings);
    this.#shared = { settings, driver, topics, groups, producer: new Producer(driver, settings) };
  }

  /** Resolves once Kafka has answered, so that a wrong address or password shows at once. */
  async open(): Promise<void> {
    await this.#shared.driver.leaders(TRANSIENT_TOPIC).catch((error) => {
      // Whatever Kafka says of the topic, it has answered.
      if (error instanceof KafkaError && error.reason) return;
      if (error.code !== 'BROKER_UNREACHABLE') throw error;
      // A listener hangs up without a word on a client that lacks TLS or a login.
      const text = `${error.message}. Check the address, and whether it needs tls or a user name and password`;
      throw new TransportError(error.code, text, { cause: error.cause });
    });
  }

  protected override sizeOf(message: Message): number {
    const { metadata } = message;
    const key = Buffer.byteLength(metadata[Keys.partitionKey] ?? '');
    const framing = RECORD_OVERHEAD + HEADER_OVERHEAD * Object.keys(metadata).length;
    return super.sizeOf(message) + key + framing;
  }

  protected send(
    topic: string,
    messages: readonly Message[],
    { transient }: PublishOptions,
  ): Promise<void> {
    const { settings, topics, producer } = this.#shared;
    const place = transient ? (count: number) => transientPartitionOf(topic, count) : undefined;
    const items = messages.map((message): Outgoing => {
      const record = checked(settings.marshaler.marshal(message, topic));
      return outgoing(transient ? labelled(record, topic) : record, place);
    });
    const destination: Destination = transient
      ? { lane: 'transient', resolve: (timeout) => topics.ensureTransient(this.mayCreate, timeout) }
      : {
          lane: `topic ${topic}`,
          resolve: (timeout) => topics.ensure(topic, this.mayCreate, timeout),
        };
    return producer.send(destination, items);
  }

  protected createSubscription(request: SubscriptionRequest): KafkaSubscription {
    return request.group === undefined
      ? new BroadcastSubscription(request, this.#shared)
      : new GroupSubscription(request, this.#shared);
  }

  protected async create(request: GroupRequest): Promise<void> {
    const { topics, groups } = this.#shared;
    const { topic, group, transient, mayCreate } = request;
    if (transient) await topics.ensureTransient(mayCreate);
    else if (group === undefined) await topics.ensure(topic, mayCreate);
    else await groups.ensure(request, group);
  }

  protected reset(topic: string, group: string, to: StartPosition): Promise<boolean> {
    return this.#shared.groups.reset(topic, group, to);
  }

  protected remove(topic: string, group: string): Promise<void> {
    return this.#shared.groups.remove(topic, group);
  }

  protected dispose(): void {
    this.#shared.producer.close();
    this.#shared.driver.close();
  }
}

/** Checked here, since a record that cannot be written would fail its whole batch. */
function checked(record: ReturnType<KafkaMarshaler['marshal']>): NewRecord {
  const { key = null, value, headers = [] } = record ?? {};
  const areHeaders = Array.isArray(headers) && headers.every(isHeader);
  if (!isField(key) || !isField(value) || !areHeaders) throw new ValidationError(BAD_RECORD);
  return { key: asBytes(key), value: asBytes(value), headers };
}

function isHeader(header: unknown): boolean {
  return Array.isArray(header) && typeof header[0] === 'string' && isField(header[1]);
}

function isField(field: unknown): boolean {
  return typeof field === 'string' || field === null || field instanceof Uint8Array;
}

function asBytes(field: string | Uint8Array | null): Uint8Array | null {
  return typeof field === 'string' ? Buffer.from(field) : field;
}
