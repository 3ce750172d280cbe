import { noSuchGroup } from '../../src/core/adapter/not-provisioned.js';
import { TransportError, ValidationError } from '../../src/core/errors.js';
import { Keys, type Message } from '../../src/core/message.js';
import type { PublishOptions } from '../../src/core/transport.js';
import { delayed } from './delays.js';
import { beforeSending, isMissing } from './failures.js';
import { type AwsContent, checkContent, MAX_SQS_BYTES, sizeOf } from './limits.js';
import { type Destination, isFifoName } from './names.js';
import type { Surroundings } from './subscription.js';
import { COPY_HEADROOM, fifoIdsOf, type Outgoing, toAttributes } from './wire.js';

const IDS_IN_ERRORS = 10;

interface Marshaled {
  readonly content: AwsContent;
  readonly bytes: number;
}

/** A message that is ready for the writer. */
interface Parcel {
  readonly outgoing: Outgoing;
  readonly bytes: number;
  /** It stays behind the earlier ones of this key. */
  readonly key?: string;
}

/** Marshals messages, and sends them to a topic, to its delay queue or to one of its groups. */
export class Sender {
  readonly #with: Surroundings;
  readonly #broker: string;
  /** What `check` made of a message, for the `send` that follows it. */
  readonly #marshaled = new WeakMap<Message, Marshaled>();
  readonly #kept = new Set<string>();
  /** The check under way for each kept topic, which the publishes of that moment share. */
  readonly #checks = new Map<string, Promise<unknown>>();

  constructor(surroundings: Surroundings, broker: string) {
    this.#with = surroundings;
    this.#broker = broker;
  }

  /** From now on, what goes to the topic is sent so that it is kept and can be browsed. */
  keep(topic: string): void {
    this.#kept.add(topic);
  }

  check(topic: string, message: Message): void {
    const { marshaler, maxMessageBytes } = this.#with.settings;
    const content = marshaler.marshal(message, topic);
    checkContent(content);
    const bytes = sizeOf(content);
    const limit = Math.min(maxMessageBytes, MAX_SQS_BYTES - COPY_HEADROOM);
    if (bytes > limit) {
      const reserve =
        limit < maxMessageBytes ? `, less ${maxMessageBytes - limit} for retries` : '';
      throw new ValidationError(
        `A message for "${topic}" has ${bytes} bytes once encoded, over the ${this.#broker} ` +
          `limit of ${maxMessageBytes} bytes${reserve}: send a reference to the data instead`,
      );
    }
    this.#marshaled.set(message, { content, bytes });
  }

  /** The messages have been through {@link check} in this turn of the event loop. */
  async send(topic: string, messages: readonly Message[], options: PublishOptions): Promise<void> {
    const { transient = false, delay, group, unique } = options;
    const { names } = this.#with.topology;
    const to = names.destination(topic, transient);
    const isFifo = isFifoName(to.name);
    const isKept = !transient && this.#kept.has(topic);
    const parcels = messages.map((message): Parcel => {
      const { content, bytes } = this.#marshaled.get(message) as Marshaled;
      const plain = { body: content.body, attributes: toAttributes(content) };
      if (!isFifo) return { outgoing: plain, bytes };
      // A message that is being browsed would hide the others of its message group.
      const key = isKept ? undefined : message.metadata[Keys.partitionKey];
      const ids = fifoIdsOf(key, unique ? message.id : undefined);
      return { outgoing: { ...plain, ...ids }, bytes, key };
    });
    for (const message of messages) this.#marshaled.delete(message);

    if (group !== undefined) return this.#toGroup(topic, group, messages, parcels);
    if (delay) {
      const waiting = parcels.map(({ outgoing, bytes }) => ({
        outgoing: delayed(outgoing, delay),
        bytes: bytes + COPY_HEADROOM,
      }));
      return this.#write(names.delayQueue(topic), messages, waiting);
    }
    if (isKept && to.kind === 'topic') await this.#ensureKeeper(topic);
    return this.#write(to, messages, parcels);
  }

  async #toGroup(
    topic: string,
    group: string,
    messages: readonly Message[],
    parcels: Parcel[],
  ): Promise<void> {
    const { topology } = this.#with;
    const route = topology.names.route(topic, group, false);
    try {
      const url = await topology.queueOf(route).catch(beforeSending);
      if (!url) throw noSuchGroup(topic, group);
      const to = { kind: 'queue', name: route.queue, isTransient: false, url } as const;
      await this.#write(to, messages, parcels);
    } catch (error) {
      throw isMissing(error) ? noSuchGroup(topic, group) : error;
    }
  }

  /** SNS confirms a message that no queue is there to keep, so that has to be asked first. */
  #ensureKeeper(topic: string): Promise<unknown> {
    const { topology, settings } = this.#with;
    const check =
      this.#checks.get(topic) ??
      topology
        .ensure(topology.names.keeper(topic), settings.provision ?? true)
        .catch(beforeSending)
        .finally(() => this.#checks.delete(topic));
    this.#checks.set(topic, check);
    return check;
  }

  async #write(to: Destination, messages: readonly Message[], parcels: Parcel[]): Promise<void> {
    const { writer } = this.#with;
    const sends = parcels.map(({ outgoing, bytes, key }) =>
      writer.publish(to, outgoing, bytes, key),
    );
    if (sends.length === 1) return sends[0];
    throwFailures(messages, await Promise.allSettled(sends));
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
