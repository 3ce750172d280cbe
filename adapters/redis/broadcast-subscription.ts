import type { Loan, Outcome } from '../../src/core/adapter/delivery.js';
import { BaseSubscription, type SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import type { Connection } from './connection.js';
import { type ReadReply, receive, startId } from './entries.js';
import { streamKey } from './keys.js';
import type { Settings } from './options.js';

const LONGEST_BLOCK = 1000;

/** Follows a stream without a group, and leaves nothing in Redis. It keeps its place across reconnects. */
export class BroadcastSubscription extends BaseSubscription<undefined> {
  readonly #settings: Settings;
  readonly #reader: Connection;
  readonly #stream: string;
  #cursor: string;

  constructor(request: SubscriptionRequest, settings: Settings, reader: Connection) {
    super(request);
    this.#settings = settings;
    this.#reader = reader;
    this.#stream = streamKey(settings.keyPrefix, request.topic, false);
    this.#cursor = startId(request.from);
    this.intake.addEventListener('abort', () => reader.close());
  }

  /** `$` would skip what arrives between two reads, so it is turned into an id, once. */
  protected async prepare(): Promise<void> {
    const [last] = await this.#reader.run((client) =>
      client.xrevrange(this.#stream, '+', '-', 'COUNT', 1),
    );
    if (this.#cursor === '$') this.#cursor = last?.[0] ?? '0-0';
  }

  protected async consume(): Promise<void> {
    if (this.room <= 0)
      return this.awaitRoom(() => this.#reader.run((client) => client.exists(this.#stream)));
    const { marshaler, timeout } = this.#settings;
    const args = [
      'COUNT',
      this.room,
      'BLOCK',
      LONGEST_BLOCK,
      'STREAMS',
      this.#stream,
      this.#cursor,
    ];
    const reply = (await this.#reader.run(
      (client) => client.callBuffer('xread', args),
      LONGEST_BLOCK + timeout,
    )) as ReadReply;
    for (const [id, fields] of reply?.[0][1] ?? []) {
      this.#cursor = id.toString('latin1');
      this.deliver(undefined, receive(marshaler, this.request.topic, this.#cursor, fields));
    }
  }

  protected settle(delivery: Loan<undefined>, outcome: Outcome): Promise<void> {
    return this.settleLocally(delivery, outcome);
  }
}
