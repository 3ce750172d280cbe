import type { SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { BaseTransport, type GroupRequest } from '../../src/core/adapter/transport.js';
import { type Message, metadataBytes } from '../../src/core/message.js';
import { is, problemsIn } from '../../src/core/options.js';
import { subscribeRules } from '../../src/core/subscribe-rules.js';
import type { KeptMessage, ProvisionOptions, PublishOptions } from '../../src/core/transport.js';
import { browse } from './browse.js';
import { CAPABILITIES } from './capabilities.js';
import { GroupSubscription } from './group-subscription.js';
import { Link } from './link.js';
import { Names } from './names.js';
import type { Settings } from './options.js';
import { MAX_HEADER_BYTES, toOutgoing } from './records.js';
import { Relays } from './relay.js';
import { Sender } from './sender.js';
import type { Source } from './source.js';
import type { QueueSubscription, Shared } from './subscription.js';
import { TemporarySubscription } from './temporary-subscription.js';
import { Topology } from './topology.js';
import { Writer } from './writer.js';

/** No escaping can take less metadata than this past the limit on headers. */
const SURELY_FITS = MAX_HEADER_BYTES / 16;

const onDemandRules = {
  group: subscribeRules.group,
  from: subscribeRules.from,
  transient: is.flag,
  onDemand: is.flag,
  keep: is.flag,
};

/** RabbitMQ: an exchange per topic, and a queue per group. */
export class RabbitMQTransport extends BaseTransport {
  readonly #shared: Shared;
  /** An alarm stops the broker reading from a connection that publishes, acks and all. */
  readonly #publishing: Link;
  readonly #sender: Sender;

  constructor(source: Source, settings: Settings) {
    const { queueType, maxMessageBytes, timeout } = settings;
    super({ ...CAPABILITIES, countsDeliveries: queueType === 'quorum', maxMessageBytes }, settings);
    const names = new Names(settings);
    const link = new Link(source, 'consuming', timeout, this.logger);
    const topology = new Topology(link, names, settings);
    this.#publishing = settings.connection
      ? link
      : new Link(source, 'publishing', timeout, this.logger);
    const writer = new Writer(this.#publishing);
    const joinRelay = (topic: string): (() => Promise<void>) => relays.join(topic);
    this.#shared = { settings, names, link, topology, writer, joinRelay };
    const relays = new Relays(this.#shared, this.mayCreate, this.logger);
    this.#sender = new Sender(this.#shared, this.mayCreate, this.logger);
  }

  /** Resolves once the broker has answered, so that a wrong address or password shows at once. */
  async open(): Promise<void> {
    for (const link of new Set([this.#shared.link, this.#publishing])) {
      await link.connect();
      await link.run(async () => {});
    }
  }

  override check(topic: string, message: Message, options?: PublishOptions): void {
    super.check(topic, message, options);
    const { names, settings } = this.#shared;
    if (settings.exchange !== undefined && !options?.transient) names.address(topic);
    if (message.id.length + metadataBytes(message.metadata) > SURELY_FITS) {
      toOutgoing(settings.marshaler.marshal(message, topic), names.address(topic, true), false);
    }
  }

  override async provision(topic: string, options: ProvisionOptions = {}): Promise<void> {
    const { group, onDemand, transient, keep } = options;
    const { names, topology } = this.#shared;
    if (onDemand && !transient && !keep && group !== undefined) {
      // A sender needs only the group's queue, and from then on counts on it.
      this.groupRequest('provision', topic, options, problemsIn(options, onDemandRules));
      const { queue } = names.group(topic, group);
      await topology.ensureQueue(topic, queue, this.mayCreate);
      return this.#sender.countOn(topic, queue);
    }
    await super.provision(topic, options);
    if (!onDemand && !transient) await topology.ensureRelay(names.relay(topic), true);
  }

  protected send(
    topic: string,
    messages: readonly Message[],
    options: PublishOptions,
  ): Promise<void> {
    return this.#sender.send(topic, messages, options);
  }

  protected createSubscription(request: SubscriptionRequest): QueueSubscription {
    return request.group === undefined || request.transient
      ? new TemporarySubscription(request, this.#shared)
      : new GroupSubscription(request, request.group, this.#shared);
  }

  protected async create({
    topic,
    group,
    transient,
    keep,
    mayCreate,
  }: GroupRequest): Promise<void> {
    const { names, topology } = this.#shared;
    if (group === undefined || transient) return topology.ensureTopic(topic, transient, mayCreate);
    if (!keep) return topology.ensureGroup(topic, group, mayCreate);
    const kept = names.group(topic, group);
    if (mayCreate) {
      await topology.markKept(kept);
      await topology.ensureGroup(topic, group, true);
    } else {
      await topology.ensureQueue(topic, kept.queue, false);
    }
    this.#sender.keepIn(topic, kept.queue);
  }

  protected reset(topic: string, group: string): Promise<boolean> {
    return this.#shared.topology.reset(this.#shared.names.group(topic, group));
  }

  protected remove(topic: string, group: string): Promise<void> {
    return this.#shared.topology.remove(this.#shared.names.group(topic, group));
  }

  protected read(topic: string): AsyncIterable<KeptMessage> {
    return browse(topic, this.#shared);
  }

  protected async dispose(): Promise<void> {
    this.#shared.writer.close();
    await Promise.all([...new Set([this.#shared.link, this.#publishing])].map((it) => it.close()));
  }
}
