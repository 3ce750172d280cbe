import { notProvisioned } from '../../src/core/adapter/not-provisioned.js';
import type { SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { BaseTransport, type GroupRequest } from '../../src/core/adapter/transport.js';
import { WriteQueue } from '../../src/core/adapter/write-queue.js';
import { asBuffer } from '../../src/core/bytes.js';
import { ValidationError } from '../../src/core/errors.js';
import type { Message } from '../../src/core/message.js';
import type { PublishOptions, StartPosition } from '../../src/core/transport.js';
import { BroadcastSubscription } from './broadcast-subscription.js';
import { CAPABILITIES } from './capabilities.js';
import type { Client, ClientSource } from './clients.js';
import { Connection } from './connection.js';
import { startId } from './entries.js';
import { createStream, dropGroup } from './group-scripts.js';
import { GroupSubscription } from './group-subscription.js';
import { streamKey } from './keys.js';
import type { RedisMarshaler } from './marshaler.js';
import { Member } from './member.js';
import type { Settings } from './options.js';

const BAD_FIELDS =
  'The marshaler must give an object of one or more fields, each a string or bytes';

/** The arguments of one XADD. */
type Addition = (string | number | Buffer)[];

/** Redis Streams: a stream per topic, and a consumer group per group. */
export class RedisTransport extends BaseTransport {
  readonly #source: ClientSource;
  readonly #settings: Settings;
  readonly #maxLengths: ReadonlyMap<string, number>;
  /** Carries everything but blocking reads. */
  readonly #shared: Connection;
  readonly #additions: WriteQueue<Addition>;

  constructor(source: ClientSource, settings: Settings) {
    super(CAPABILITIES, settings);
    this.#source = source;
    this.#settings = settings;
    this.#maxLengths = new Map(Object.entries(settings.maxLength ?? {}));
    this.#shared = new Connection(source, settings.timeout);
    this.#additions = new WriteQueue({
      timeout: settings.timeout,
      maxItems: 1000,
      maxBytes: 4 * 2 ** 20,
      write: async (stream, additions, timeout) => {
        const stored = await this.#shared.run((client) => add(client, additions), timeout);
        const isTransient = stream.startsWith(streamKey(settings.keyPrefix, '', true));
        if (!stored && !isTransient) throw missingStream(stream);
      },
    });
  }

  /** Resolves once Redis has answered, so that a wrong address or password shows at once. */
  async open(): Promise<void> {
    // A cluster has answered with its slots by now, and a ping could pick a master that is down.
    await this.#shared.run(async (client) => client.isCluster || client.ping());
  }

  protected send(
    topic: string,
    messages: readonly Message[],
    options: PublishOptions,
  ): Promise<void> {
    const { keyPrefix, marshaler } = this.#settings;
    const stream = streamKey(keyPrefix, topic, options.transient ?? false);
    const maxLength = this.#maxLengths.get(topic);
    const head: Addition = [stream];
    if (options.transient || !this.mayCreate) head.push('NOMKSTREAM');
    if (maxLength !== undefined) head.push('MAXLEN', '~', maxLength);
    head.push('*');
    const additions = messages.map((message) =>
      withFields(head, marshaler.marshal(message, topic)),
    );
    return this.#additions.pushAll(stream, additions, sizeOf);
  }

  protected createSubscription(
    request: SubscriptionRequest,
  ): GroupSubscription | BroadcastSubscription {
    const reader = new Connection(this.#source, this.#settings.timeout);
    return request.group === undefined && !request.transient
      ? new BroadcastSubscription(request, this.#settings, reader)
      : new GroupSubscription(request, this.#settings, this.#shared, reader);
  }

  protected async create({
    topic,
    group,
    from,
    transient,
    mayCreate,
  }: GroupRequest): Promise<void> {
    if (transient) return;
    const member = this.#member(topic, group);
    if (group !== undefined) {
      await member.ensureGroup(this.#shared, mayCreate ? startId(from) : undefined);
    } else if (mayCreate) {
      await member.run(this.#shared, createStream, []);
    } else if (!(await this.#shared.run((client) => client.exists(member.stream)))) {
      throw missingStream(member.stream);
    }
  }

  protected async reset(topic: string, group: string, to: StartPosition): Promise<boolean> {
    return (await this.#member(topic, group).run(this.#shared, dropGroup, [startId(to)])) === 1;
  }

  protected async remove(topic: string, group: string): Promise<void> {
    await this.#member(topic, group).run(this.#shared, dropGroup, []);
  }

  protected dispose(): void {
    this.#additions.close();
    this.#shared.close();
  }

  #member(topic: string, group: string | undefined): Member {
    return new Member(this.#settings.keyPrefix, topic, group, false);
  }
}

function missingStream(stream: string): Error {
  return notProvisioned('redis', `stream ${JSON.stringify(stream)}`);
}

/** Checked here, since an entry that Redis refuses would have its whole batch sent again. */
function withFields(head: Addition, fields: ReturnType<RedisMarshaler['marshal']>): Addition {
  const addition = [...head];
  if (typeof fields !== 'object') throw new ValidationError(BAD_FIELDS);
  for (const name in fields) {
    const value = fields[name];
    if (typeof value === 'string') addition.push(name, value);
    else if (value instanceof Uint8Array) addition.push(name, asBuffer(value));
    else throw new ValidationError(BAD_FIELDS);
  }
  if (addition.length === head.length) throw new ValidationError(BAD_FIELDS);
  return addition;
}

function sizeOf(addition: Addition): number {
  let bytes = 0;
  for (const part of addition) if (typeof part !== 'number') bytes += part.length;
  return bytes;
}

/** Gives false if the stream was missing and was not to be made. */
async function add(client: Client, additions: Addition[]): Promise<boolean> {
  if (additions.length === 1) return (await client.call('xadd', additions[0] as Addition)) !== null;
  const pipeline = client.pipeline();
  for (const addition of additions) pipeline.call('xadd', addition);
  const results = (await pipeline.exec()) ?? [];
  const failure = results.find(([error]) => error)?.[0];
  if (!failure) return results.every(([, id]) => id !== null);
  // A refusal says that nothing was stored, which is not so if a part got through.
  throw results.every(([error]) => error?.name === 'ReplyError')
    ? failure
    : new Error(failure.message);
}
