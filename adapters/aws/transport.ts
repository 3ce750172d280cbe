import type { SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { BaseTransport, type GroupRequest } from '../../src/core/adapter/transport.js';
import { ConfigError, TransportError, ValidationError } from '../../src/core/errors.js';
import { ulid } from '../../src/core/ids.js';
import { Keys, type Message } from '../../src/core/message.js';
import type { PublishOptions, StartPosition } from '../../src/core/transport.js';
import { capabilitiesOf } from './capabilities.js';
import { type Clients, socketLimitOf } from './clients.js';
import { Connection } from './connection.js';
import { isDenied } from './failures.js';
import { type AwsContent, checkContent, MAX_SQS_BYTES, sizeOf } from './limits.js';
import { isFifoName } from './names.js';
import type { Settings } from './options.js';
import { QueueSubscription, type Surroundings } from './subscription.js';
import { Topology } from './topology.js';
import { COPY_HEADROOM, groupIdOf, toAttributes } from './wire.js';
import { Writer } from './writer.js';

/** The share of a client's sockets that long polls may take. */
const POLLING_SHARE = 0.8;
const IDS_IN_ERRORS = 10;

interface Marshaled {
  readonly content: AwsContent;
  readonly bytes: number;
}

/** SNS topics that fan out to a queue per group, or with no SNS client, a plain queue per topic. */
export class AwsTransport extends BaseTransport {
  readonly #with: Surroundings;
  /** What `check` made of a message, for the `send` that follows it. */
  readonly #marshaled = new WeakMap<Message, Marshaled>();
  #subscriptions = 0;

  constructor(clients: Clients, settings: Settings) {
    const { fifo, maxMessageBytes, timeout } = settings;
    super({ ...capabilitiesOf(clients.sns !== undefined, fifo), maxMessageBytes }, settings);
    const aws = new Connection(clients, timeout);
    const topology = new Topology(aws, settings);
    this.#with = { aws, topology, settings, writer: new Writer(aws, topology, settings) };
  }

  /** Resolves once AWS has accepted the credentials. It takes no right: a denial shows that too. */
  async open(): Promise<void> {
    const { queues, names } = this.#with.topology;
    await queues.find(`${names.transientPrefix}probe`).catch((error) => {
      if (isDenied(error)) return;
      if (error.code !== 'OUTCOME_UNKNOWN') throw error;
      throw new TransportError('BROKER_UNREACHABLE', error.message, { cause: error.cause });
    });
  }

  override check(topic: string, message: Message, options?: PublishOptions): void {
    super.check(topic, message, options);
    const content = this.#with.settings.marshaler.marshal(message, topic);
    checkContent(content);
    const { name, maxMessageBytes } = this.capabilities;
    const bytes = sizeOf(content);
    const limit = Math.min(maxMessageBytes, MAX_SQS_BYTES - COPY_HEADROOM);
    if (bytes > limit) {
      const reserve =
        limit < maxMessageBytes ? `, less ${maxMessageBytes - limit} for retries` : '';
      throw new ValidationError(
        `A message for "${topic}" has ${bytes} bytes once encoded, over the ${name} limit of ` +
          `${maxMessageBytes} bytes${reserve}: send a reference to the data instead`,
      );
    }
    this.#marshaled.set(message, { content, bytes });
  }

  protected async send(
    topic: string,
    messages: readonly Message[],
    { transient = false }: PublishOptions,
  ): Promise<void> {
    const { topology, writer } = this.#with;
    const to = topology.names.destination(topic, transient);
    const isFifo = isFifoName(to.name);
    const sends = messages.map((message) => {
      const { content, bytes } = this.#marshaled.get(message) as Marshaled;
      const plain = { body: content.body, attributes: toAttributes(content) };
      if (!isFifo) return writer.publish(to, plain, bytes);
      const key = message.metadata[Keys.partitionKey];
      const ordered = { ...plain, groupId: groupIdOf(key), deduplicationId: ulid() };
      return writer.publish(to, ordered, bytes, key);
    });
    for (const message of messages) this.#marshaled.delete(message);
    if (sends.length === 1) return sends[0];
    throwFailures(messages, await Promise.allSettled(sends));
  }

  protected createSubscription(request: SubscriptionRequest): QueueSubscription {
    const sockets = socketLimitOf(this.#with.aws.clients.sqs);
    if (this.#subscriptions + 1 > sockets * POLLING_SHARE) {
      throw new ConfigError(`Cannot subscribe to ${JSON.stringify(request.topic)}`, [
        `each subscription keeps a socket busy, and your SQS client has only ${sockets}: raise ` +
          'maxSockets in the agent of its requestHandler',
      ]);
    }
    this.#subscriptions++;
    const onClosed = (): void => {
      this.#subscriptions--;
      request.onClosed();
    };
    return new QueueSubscription({ ...request, onClosed }, this.#with);
  }

  protected async create(request: GroupRequest): Promise<void> {
    const { topic, group, from, transient, mayCreate } = request;
    const { topology } = this.#with;
    if (group !== undefined) {
      await topology.ensure(topology.names.route(topic, group, transient), mayCreate, from);
    } else if (!transient) {
      await topology.locate(topology.names.destination(topic, false), mayCreate);
    }
  }

  protected async reset(topic: string, group: string, to: StartPosition): Promise<boolean> {
    if (to !== 'latest') {
      throw new ConfigError(`Cannot reset a group of ${JSON.stringify(topic)}`, [
        'sqs deletes a message once it is acked, so a group can only go to "latest"',
      ]);
    }
    const { topology } = this.#with;
    return topology.purge(topology.names.route(topic, group, false));
  }

  protected async remove(topic: string, group: string): Promise<void> {
    const { topology } = this.#with;
    await topology.remove(topology.names.route(topic, group, false));
    await topology.remove(topology.names.route(topic, group, true));
  }

  protected dispose(): void {
    this.#with.writer.close();
    this.#with.aws.close();
  }
}

/** Says which of a call's messages failed, since the others were stored. */
function throwFailures(messages: readonly Message[], results: PromiseSettledResult<void>[]): void {
  const errors = results.flatMap((result) => ('reason' in result ? [result.reason] : []));
  if (errors.length === 0) return;
  const error = errors.find((each) => each.code === 'OUTCOME_UNKNOWN') ?? errors[0];
  if (errors.length === messages.length || !(error instanceof TransportError)) throw error;
  const failed = messages.filter((_, at) => results[at]?.status === 'rejected');
  const ids = failed.slice(0, IDS_IN_ERRORS).map(({ id }) => JSON.stringify(id));
  if (failed.length > ids.length) ids.push('…');
  const summary = `${failed.length} of ${messages.length} messages failed (${ids.join(', ')})`;
  throw new TransportError(error.code, `${summary}. ${error.message}`, { cause: error.cause });
}
