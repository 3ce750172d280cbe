import type { SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { BaseTransport, type GroupRequest } from '../../src/core/adapter/transport.js';
import { ConfigError } from '../../src/core/errors.js';
import type { Message } from '../../src/core/message.js';
import type { KeptMessage, PublishOptions, StartPosition } from '../../src/core/transport.js';
import { browse } from './browse.js';
import { capabilitiesOf } from './capabilities.js';
import { type Clients, socketLimitOf } from './clients.js';
import { Connection } from './connection.js';
import { Movers, MovingSubscription } from './delays.js';
import { beforeSending, isDenied } from './failures.js';
import type { Settings } from './options.js';
import { Sender } from './sender.js';
import { QueueSubscription, type Surroundings } from './subscription.js';
import { Topology } from './topology.js';
import { Writer } from './writer.js';

/** The share of a client's sockets that long polls may take. */
const POLLING_SHARE = 0.8;

/** SNS topics that fan out to a queue per group, or with no SNS client, a plain queue per topic. */
export class AwsTransport extends BaseTransport {
  readonly #with: Surroundings;
  readonly #sender: Sender;
  readonly #movers: Movers;
  #subscriptions = 0;

  constructor(clients: Clients, settings: Settings) {
    const { fifo, maxMessageBytes, timeout } = settings;
    super({ ...capabilitiesOf(clients.sns !== undefined, fifo), maxMessageBytes }, settings);
    const aws = new Connection(clients, timeout);
    const topology = new Topology(aws, settings);
    this.#with = { aws, topology, settings, writer: new Writer(aws, topology, settings) };
    this.#sender = new Sender(this.#with, this.capabilities.name);
    this.#movers = new Movers(this.#with, this.logger, this.mayCreate);
  }

  /** Resolves once AWS has accepted the credentials. It takes no right: a denial shows that too. */
  async open(): Promise<void> {
    const { queues, names } = this.#with.topology;
    await queues.find(`${names.transientPrefix}probe`).catch((error) => {
      if (!isDenied(error)) beforeSending(error);
    });
  }

  override check(topic: string, message: Message, options?: PublishOptions): void {
    super.check(topic, message, options);
    this.#sender.check(topic, message);
  }

  protected send(
    topic: string,
    messages: readonly Message[],
    options: PublishOptions,
  ): Promise<void> {
    return this.#sender.send(topic, messages, options);
  }

  protected createSubscription(request: SubscriptionRequest): QueueSubscription {
    const { topic, group, transient } = request;
    const sockets = socketLimitOf(this.#with.aws.clients.sqs);
    const movers = this.#movers.countWith(transient ? undefined : topic);
    if (this.#subscriptions + 1 + movers > sockets * POLLING_SHARE) {
      throw new ConfigError(`Cannot subscribe to ${JSON.stringify(topic)}`, [
        `each subscription and each topic keeps a socket busy, and your SQS client has only ` +
          `${sockets}: raise maxSockets in the agent of its requestHandler`,
      ]);
    }
    this.#subscriptions++;
    const onClosed = (): void => {
      this.#subscriptions--;
      request.onClosed();
    };
    const route = this.#with.topology.names.route(topic, group, transient);
    return transient
      ? new QueueSubscription({ ...request, onClosed }, this.#with, route)
      : new MovingSubscription({ ...request, onClosed }, this.#with, route, this.#movers);
  }

  protected async create(request: GroupRequest): Promise<void> {
    const { topic, group, from, transient, mayCreate, keep } = request;
    const { topology } = this.#with;
    if (group !== undefined) {
      await topology.ensure(topology.names.route(topic, group, transient), mayCreate, from);
    } else if (!transient) {
      await topology.locate(topology.names.destination(topic, false), mayCreate);
    }
    if (keep) this.#sender.keep(topic);
    // Without its delay queue, a topic still serves all who do not delay.
    else if (mayCreate && !transient) await topology.locate(topology.names.delayQueue(topic), true);
  }

  protected read(topic: string): AsyncIterable<KeptMessage> {
    return browse(topic, this.#with);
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
