import { noSuchGroup } from '../../src/core/adapter/not-provisioned.js';
import type { Logger } from '../../src/core/logger.js';
import type { Message } from '../../src/core/message.js';
import type { PublishOptions } from '../../src/core/transport.js';
import { climb } from './ladder.js';
import { RETURN_EXCHANGE } from './names.js';
import { type Address, diverted, type Outgoing, toOutgoing } from './records.js';
import { delayLane } from './relay.js';
import type { Shared } from './subscription.js';
import type { Lane } from './writer.js';

const MAX_REMEMBERED_TOPICS = 10_000;

type TopicLane = Lane & Address & { readonly delayed: Lane };

/** Sends each publish its way: to its topic, up the ladder, or to one group. */
export class Sender {
  readonly #shared: Shared;
  readonly #mayCreate: boolean;
  readonly #logger: Logger;
  readonly #lanes = new Map<string, TopicLane>();
  /** Replies go to many inboxes, and are batched together. */
  readonly #transientLane: Lane;
  /** By topic, the queues that are counted on to keep every message. */
  readonly #keepers = new Map<string, Set<string>>();
  readonly #keptTopics = new Set<string>();

  constructor(shared: Shared, mayCreate: boolean, logger: Logger) {
    this.#shared = shared;
    this.#mayCreate = mayCreate;
    this.#logger = logger;
    this.#transientLane = {
      id: 'transient',
      isReady: false,
      mayDrop: () => true,
      repair: () => shared.topology.ensureTopic('', true, mayCreate),
    };
  }

  /** From now on, a message of the topic that reaches no queue has this one rebuilt. */
  countOn(topic: string, queue: string): void {
    this.#keepers.set(topic, (this.#keepers.get(topic) ?? new Set<string>()).add(queue));
  }

  /** Like {@link countOn}, but each write looks first, since another group's queue would hide the loss. */
  keepIn(topic: string, queue: string): void {
    this.countOn(topic, queue);
    this.#keptTopics.add(topic);
  }

  /** Resolves once the broker has confirmed every message. */
  send(topic: string, messages: readonly Message[], options: PublishOptions): Promise<void> {
    const { names, settings, writer } = this.#shared;
    const lane = options.transient ? undefined : this.#laneOf(topic);
    const address = lane ?? names.address(topic, true);
    const outgoing = messages.map((message) =>
      toOutgoing(settings.marshaler.marshal(message, topic), address, lane !== undefined),
    );
    if (!lane) return writer.send(this.#transientLane, outgoing);
    if (options.group !== undefined) return this.#sendToGroup(topic, options.group, outgoing);
    if (options.delay) {
      const { to } = climb(options.delay, names.relay(topic).token);
      const notes = { attempt: 1, keepers: [...(this.#keepers.get(topic) ?? [])] };
      const waiting = outgoing.map((each) => diverted(each, to, notes));
      return writer.send(lane.delayed, waiting);
    }
    return writer.send(this.#keptTopics.has(topic) ? { ...lane, isReady: false } : lane, outgoing);
  }

  #sendToGroup(topic: string, group: string, outgoing: readonly Outgoing[]): Promise<void> {
    const { names, topology, writer } = this.#shared;
    const target = names.group(topic, group);
    const to = { exchange: RETURN_EXCHANGE, routingKey: target.returnQueue };
    const lane = {
      id: `group\n${target.queue}`,
      isReady: false,
      mayDrop: () => false,
      repair: async (): Promise<void> => {
        if (!(await topology.hasQueue(target.queue))) throw noSuchGroup(topic, group);
        await topology.ensureReturns(target, this.#mayCreate);
      },
    };
    const copies = outgoing.map((each) => diverted(each, to, { attempt: 1 }));
    return writer.send(lane, copies);
  }

  #laneOf(topic: string): TopicLane {
    const known = this.#lanes.get(topic);
    if (known) return known;
    const { names, topology } = this.#shared;
    let hasWarned = false;
    const lane = {
      ...names.address(topic),
      id: `topic\n${topic}`,
      isReady: false,
      delayed: delayLane(topic, this.#shared, this.#mayCreate),
      repair: async (): Promise<void> => {
        await topology.ensureTopic(topic, false, this.#mayCreate);
        for (const queue of this.#keepers.get(topic) ?? []) {
          await topology.ensureQueue(topic, queue, this.#mayCreate);
        }
      },
      mayDrop: (): boolean => {
        if (this.#keepers.has(topic)) return false;
        if (!hasWarned) {
          this.#logger.warn({ topic }, 'The topic has no group, so RabbitMQ drops its messages');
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
