import { ulid } from '../core/ids.js';
import { createMessage, type Message } from '../core/message.js';
import { sleep } from '../core/time.js';
import type {
  Capabilities,
  Delivery,
  SubscribeOptions,
  Subscription,
  Transport,
} from '../core/transport.js';
import type { ConformanceHarness } from './harness.js';

/** How long the suite watches for something that must not happen. */
const QUIET_TIME = 300;

/** One behaviour that a transport must show. */
export interface Behaviour {
  readonly name: string;
  /** The capabilities without which it does not apply. */
  readonly needs?: readonly (keyof Capabilities)[];
  /** What the harness must be able to do for it. */
  readonly uses?: 'restart' | 'abandon';
  run(rig: Rig): Promise<void>;
}

/** A subscription and everything that it has received. */
export interface Listener {
  readonly subscription: Subscription;
  readonly deliveries: Delivery[];
}

interface ListenOptions extends SubscribeOptions {
  /** The rig's own by default. */
  readonly topic?: string;
  /** The rig's own by default. */
  readonly transport?: Transport;
  /** Acks by default. */
  readonly onDelivery?: (delivery: Delivery) => unknown;
}

/** Leaves a delivery unsettled. */
export function hold(): void {}

/** The message ids of the listeners' deliveries, in order of arrival for each. */
export function idsOf(...listeners: Listener[]): string[] {
  return listeners.flatMap(({ deliveries }) => deliveries.map(({ message }) => message.id));
}

/** Messages with the ids `<prefix>0`, `<prefix>1` and so on. */
export function numbered(count: number, prefix = 'm', keyOf?: (at: number) => string): Message[] {
  return Array.from({ length: count }, (_, at) =>
    createMessage(`payload ${at}`, {
      id: `${prefix}${at}`,
      metadata: keyOf ? { partition_key: keyOf(at) } : { n: String(at) },
    }),
  );
}

/** The surroundings of one case: a topic and a group of its own, and connections that get closed. */
export class Rig {
  readonly harness: ConformanceHarness;
  readonly topic = `conformance.${ulid().slice(-12).toLowerCase()}`;
  readonly group = `${this.topic}.group`;
  transport!: Transport;
  readonly #transports: Transport[] = [];

  constructor(harness: ConformanceHarness) {
    this.harness = harness;
  }

  async run(behaviour: Behaviour): Promise<void> {
    try {
      this.transport = await this.connect();
      await behaviour.run(this);
    } finally {
      await Promise.all(this.#transports.map((transport) => transport.close()));
    }
  }

  async connect(): Promise<Transport> {
    const transport = await this.harness.connect();
    this.#transports.push(transport);
    return transport;
  }

  /** Creates the group, then publishes to it. */
  async seed(messages: readonly Message[], topic = this.topic): Promise<void> {
    await this.transport.provision(topic, { group: this.group });
    await this.transport.publish(topic, messages);
  }

  /** Subscribes, as a member of the rig's group unless the options say otherwise. */
  async listen(options: ListenOptions = {}): Promise<Listener> {
    const { topic = this.topic, transport = this.transport, onDelivery, ...rest } = options;
    const deliveries: Delivery[] = [];
    const subscription = await transport.subscribe(
      topic,
      (delivery) => {
        deliveries.push(delivery);
        void (onDelivery ? onDelivery(delivery) : delivery.ack());
      },
      { group: this.group, ...rest },
    );
    return { subscription, deliveries };
  }

  async until(what: string | (() => string), condition: () => boolean): Promise<void> {
    const deadline = performance.now() + (this.harness.timeout ?? 30_000);
    while (!condition()) {
      if (performance.now() > deadline) {
        throw new Error(`Gave up waiting for ${typeof what === 'string' ? what : what()}`);
      }
      await sleep(5);
    }
  }

  /** Waits until the listeners, between them, have had each of the messages. */
  async untilReceived(messages: readonly Message[], ...listeners: Listener[]): Promise<void> {
    let missing = messages;
    await this.until(
      () => `${missing.length} of ${messages.length} messages, such as "${missing[0]?.id}"`,
      () => {
        const seen = new Set(idsOf(...listeners));
        missing = missing.filter(({ id }) => !seen.has(id));
        return missing.length === 0;
      },
    );
  }

  /** Waits until the listener has had so many deliveries, and gives the last of them. */
  async nth(count: number, { deliveries }: Listener): Promise<Delivery> {
    await this.until(`delivery ${count}`, () => deliveries.length >= count);
    return deliveries[count - 1] as Delivery;
  }

  /** Gives something that must not happen the time to. No condition can stand in for this wait. */
  quiet(duration = QUIET_TIME): Promise<void> {
    return sleep(duration);
  }
}
