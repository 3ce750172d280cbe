import type { SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { BaseTransport, type GroupRequest } from '../../src/core/adapter/transport.js';
import { TransportError, ValidationError } from '../../src/core/errors.js';
import { Keys, type Message } from '../../src/core/message.js';
import type {
  KeptMessage,
  ProvisionOptions,
  PublishOptions,
  StartPosition,
} from '../../src/core/transport.js';
import { BroadcastSubscription } from './broadcast-subscription.js';
import { CAPABILITIES } from './capabilities.js';
import { delayCopy } from './delays/delayed.js';
import { Delays } from './delays/delays.js';
import { type Driver, KafkaError, type NewRecord } from './driver/driver.js';
import { GroupSubscription } from './group-subscription.js';
import { Groups } from './groups.js';
import { readKept } from './kept.js';
import type { KafkaMarshaler } from './marshaler.js';
import { TRANSIENT_TOPIC } from './names.js';
import type { Settings } from './options.js';
import { type Outgoing, outgoing, Producer } from './producer.js';
import type { KafkaSubscription, Shared } from './subscription.js';
import { type Destination, Topics } from './topics.js';
import { labelled, transientPartitionOf } from './transient.js';

/** A batch's header, a record's own fields and the name of the id header. */
const RECORD_OVERHEAD = 128;
const HEADER_OVERHEAD = 8;
const BAD_RECORD =
  'The marshaler must give { key, value, headers }: strings, bytes or null, with headers as ' +
  '[name, value] pairs';
const MAY_EXPIRE = 'Cannot turn off the retention of a kept topic; check that retention.ms is -1';

/** Kafka: a topic and a delay topic per topic, and a consumer group and a retry topic per group. */
export class KafkaTransport extends BaseTransport {
  readonly #shared: Shared;
  readonly #delays: Delays;

  constructor(driver: Driver, settings: Settings) {
    super({ ...CAPABILITIES, maxMessageBytes: settings.maxMessageBytes }, settings);
    const topics = new Topics(driver, settings);
    const groups = new Groups(driver, topics, settings);
    this.#shared = { settings, driver, topics, groups, producer: new Producer(driver, settings) };
    this.#delays = new Delays(this.#shared, this.logger, this.mayCreate);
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

  override async provision(topic: string, options: ProvisionOptions = {}): Promise<void> {
    await super.provision(topic, options);
    // Most topics never see a delay, so only a call that prepares for everything makes room for one.
    const { onDemand, transient, keep } = options;
    if (!onDemand && !transient && !keep) await this.#shared.topics.ensureDelays(topic, true);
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
    options: PublishOptions,
  ): Promise<void> {
    const { settings, producer } = this.#shared;
    const [destination, wrap] = this.#routeOf(topic, options);
    const items = messages.map((each) => wrap(checked(settings.marshaler.marshal(each, topic))));
    return producer.send(destination, items);
  }

  protected createSubscription(request: SubscriptionRequest): KafkaSubscription {
    const attend = request.transient ? undefined : () => this.#delays.attend(request.topic);
    return request.group === undefined
      ? new BroadcastSubscription(request, this.#shared, attend)
      : new GroupSubscription(request, this.#shared, attend);
  }

  protected async create(request: GroupRequest): Promise<void> {
    const { topics, groups } = this.#shared;
    const { topic, group, transient, keep, mayCreate } = request;
    if (transient) await topics.ensureTransient(mayCreate);
    else if (keep) {
      const err = await topics.ensureKept(topic, mayCreate);
      // Failing would keep poison copies out of a topic that may well be set up as it should.
      if (err) this.logger.warn({ topic, err }, MAY_EXPIRE);
    } else if (group === undefined) await topics.ensure(topic, mayCreate);
    else await groups.ensure(request, group);
  }

  protected read(topic: string): AsyncIterable<KeptMessage> {
    return readKept(this.#shared, topic, this.mayCreate);
  }

  protected reset(topic: string, group: string, to: StartPosition): Promise<boolean> {
    return this.#shared.groups.reset(topic, group, to);
  }

  protected remove(topic: string, group: string): Promise<void> {
    return this.#shared.groups.remove(topic, group);
  }

  protected dispose(): void {
    this.#delays.close();
    this.#shared.producer.close();
    this.#shared.driver.close();
  }

  /** Where a publish goes, and how each record is written there. */
  #routeOf(
    topic: string,
    { transient, delay, group }: PublishOptions,
  ): [Destination, (record: NewRecord) => Outgoing] {
    const { settings, topics, groups } = this.#shared;
    const { mayCreate } = this;
    if (transient) {
      const place = (count: number): number => transientPartitionOf(topic, count);
      return [
        { lane: 'transient', resolve: (timeout) => topics.ensureTransient(mayCreate, timeout) },
        (record) => outgoing(labelled(record, topic), place),
      ];
    }
    if (delay) {
      // The clock's last digit may be about to change, and a delay is never early.
      const timing = { due: Date.now() + delay + 1, partitioner: settings.partitioner };
      return [
        topics.delayDestination(topic, mayCreate),
        (record) => delayCopy({ record, ...timing }),
      ];
    }
    return group === undefined
      ? [topics.destination(topic, mayCreate), outgoing]
      : [groups.destination(topic, group), (record) => outgoing(record, () => 0)];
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
