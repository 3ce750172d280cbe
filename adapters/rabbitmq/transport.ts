import type { SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { BaseTransport, type GroupRequest } from '../../src/core/adapter/transport.js';
import { type Message, metadataBytes } from '../../src/core/message.js';
import { is, problemsIn } from '../../src/core/options.js';
import { subscribeRules } from '../../src/core/subscribe-rules.js';
import type { ProvisionOptions, PublishOptions } from '../../src/core/transport.js';
import { CAPABILITIES } from './capabilities.js';
import { GroupSubscription } from './group-subscription.js';
import { Link } from './link.js';
import { Names } from './names.js';
import type { Settings } from './options.js';
import { type Address, MAX_HEADER_BYTES, toOutgoing } from './records.js';
import type { Source } from './source.js';
import type { QueueSubscription, Shared } from './subscription.js';
import { TemporarySubscription } from './temporary-subscription.js';
import { Topology } from './topology.js';
import { type Lane, Writer } from './writer.js';

/** No escaping can take less metadata than this past the limit on headers. */
const SURELY_FITS = MAX_HEADER_BYTES / 16;
const MAX_REMEMBERED_TOPICS = 10_000;

const onDemandRules = {
  group: subscribeRules.group,
  from: subscribeRules.from,
  transient: is.flag,
  onDemand: is.flag,
};

/** RabbitMQ: an exchange per topic, and a queue per group. */
export class RabbitMQTransport extends BaseTransport {
  readonly #shared: Shared;
  /** An alarm stops the broker reading from a connection that publishes, acks and all. */
  readonly #publishing: Link;
  readonly #lanes = new Map<string, Lane & Address>();
  /** Replies go to many inboxes, and are batched together. */
  readonly #transientLane: Lane;
  /** By topic, the groups whose senders count on them to keep every message. */
  readonly #keepers = new Map<string, Set<string>>();

  constructor(source: Source, settings: Settings) {
    const { queueType, maxMessageBytes, timeout } = settings;
    super({ ...CAPABILITIES, countsDeliveries: queueType === 'quorum', maxMessageBytes }, settings);
    const names = new Names(settings);
    const link = new Link(source, 'consuming', timeout, this.logger);
    const topology = new Topology(link, names, settings);
    this.#publishing = settings.connection
      ? link
      : new Link(source, 'publishing', timeout, this.logger);
    this.#shared = { settings, names, link, topology, writer: new Writer(this.#publishing) };
    this.#transientLane = {
      id: 'transient',
      isReady: false,
      mayDrop: () => true,
      repair: () => topology.ensureTopic('', true, this.mayCreate),
    };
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

  /** A sender needs only the group's queue, and from then on counts on it. */
  override async provision(topic: string, options: ProvisionOptions = {}): Promise<void> {
    const { group, onDemand, transient } = options;
    if (!onDemand || transient || group === undefined) return super.provision(topic, options);
    this.groupRequest('provision', topic, options, problemsIn(options, onDemandRules));
    await this.#shared.topology.ensureQueue(topic, group, this.mayCreate);
    this.#keepers.set(topic, (this.#keepers.get(topic) ?? new Set<string>()).add(group));
  }

  protected send(
    topic: string,
    messages: readonly Message[],
    { transient }: PublishOptions,
  ): Promise<void> {
    const { names, settings, writer } = this.#shared;
    const lasting = transient ? undefined : this.#laneOf(topic);
    const address = lasting ?? names.address(topic, true);
    const outgoing = messages.map((message) =>
      toOutgoing(settings.marshaler.marshal(message, topic), address, !transient),
    );
    return writer.send(lasting ?? this.#transientLane, outgoing);
  }

  protected createSubscription(request: SubscriptionRequest): QueueSubscription {
    return request.group === undefined || request.transient
      ? new TemporarySubscription(request, this.#shared)
      : new GroupSubscription(request, request.group, this.#shared);
  }

  protected create({ topic, group, transient, mayCreate }: GroupRequest): Promise<void> {
    const { topology } = this.#shared;
    return group === undefined || transient
      ? topology.ensureTopic(topic, transient, mayCreate)
      : topology.ensureGroup(topic, group, mayCreate);
  }

  protected reset(topic: string, group: string): Promise<boolean> {
    return this.#shared.topology.reset(this.#shared.names.group(topic, group));
  }

  protected remove(topic: string, group: string): Promise<void> {
    return this.#shared.topology.remove(this.#shared.names.group(topic, group));
  }

  protected async dispose(): Promise<void> {
    this.#shared.writer.close();
    await Promise.all([...new Set([this.#shared.link, this.#publishing])].map((it) => it.close()));
  }

  #laneOf(topic: string): Lane & Address {
    const known = this.#lanes.get(topic);
    if (known) return known;
    const { names, topology } = this.#shared;
    let hasWarned = false;
    const lane = {
      ...names.address(topic),
      id: `topic\n${topic}`,
      isReady: false,
      repair: async (): Promise<void> => {
        await topology.ensureTopic(topic, false, this.mayCreate);
        for (const group of this.#keepers.get(topic) ?? []) {
          await topology.ensureQueue(topic, group, this.mayCreate);
        }
      },
      mayDrop: (): boolean => {
        if (this.#keepers.has(topic)) return false;
        if (!hasWarned) {
          this.logger.warn({ topic }, 'The topic has no group, so RabbitMQ drops its messages');
        }
        hasWarned = true;
        return true;
      },
    };
    if (this.#lanes.size >= MAX_REMEMBERED_TOPICS) this.#lanes.clear();
    this.#lanes.set(topic, lane);
    return lane;
  }
}
