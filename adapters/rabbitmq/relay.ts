import { DONE } from '../../src/core/adapter/delivery.js';
import { toError } from '../../src/core/errors.js';
import { type Logger, resolveLogger } from '../../src/core/logger.js';
import { backoff, ignore } from '../../src/core/time.js';
import { climb } from './ladder.js';
import { isPassing } from './link.js';
import type { RelayNames } from './names.js';
import { copyOf, type Notes, notesOn, originalOf } from './records.js';
import type { Receipt, Session } from './session.js';
import { QueueSubscription, type Shared } from './subscription.js';
import type { Lane } from './writer.js';

// The ladder could route a due message to its topic by itself, but under the ladder's routing key and
// with an `x-death` header, which Watermill cannot read. So it goes to a relay queue, from which a
// subscriber publishes it as it was sent.

const PREFETCH = 128;
const WARNING_INTERVAL = 60_000;

/** The lane on which a topic's delayed messages enter the ladder. */
export function delayLane(topic: string, { names, topology }: Shared, mayCreate: boolean): Lane {
  let isFirstLook = true;
  return {
    id: `delay\n${topic}`,
    isReady: false,
    mayDrop: () => false,
    async repair() {
      if (!isFirstLook) topology.doubtLadder();
      isFirstLook = false;
      await topology.ensureTopic(topic, false, mayCreate);
      await topology.ensureRelay(names.relay(topic), mayCreate);
    },
  };
}

/** Runs one relay for each exchange that has a subscription. */
export class Relays {
  readonly #shared: Shared;
  readonly #mayCreate: boolean;
  readonly #logger: Logger;
  readonly #running = new Map<string, { readonly relay: Relay; members: number }>();

  constructor(shared: Shared, mayCreate: boolean, logger: Logger) {
    this.#shared = shared;
    this.#mayCreate = mayCreate;
    this.#logger = logger;
  }

  /** See {@link Shared.joinRelay}. */
  join(topic: string): () => Promise<void> {
    const { queue } = this.#shared.names.relay(topic);
    const running = this.#running.get(queue) ?? {
      relay: new Relay(topic, this.#shared, this.#mayCreate, this.#logger.child({ queue })),
      members: 0,
    };
    this.#running.set(queue, running);
    running.members++;
    return () => {
      if (--running.members > 0) return DONE;
      this.#running.delete(queue);
      return running.relay.close();
    };
  }
}

/** Moves due messages to their topic, from its making until it is closed. Each is acked once its copy is confirmed. */
class Relay extends QueueSubscription {
  readonly #names: RelayNames;
  readonly #logger: Logger;
  readonly #postponed: Lane;
  readonly #moving = new Set<Promise<void>>();
  readonly #opened: Promise<void>;
  /** The look at the shared objects after which the queue was last bound. */
  #ladder: Promise<void> | undefined;
  #warnAt = 0;

  constructor(topic: string, shared: Shared, mayCreate: boolean, logger: Logger) {
    super(
      {
        topic,
        group: undefined,
        from: 'oldest',
        prefetch: PREFETCH,
        transient: false,
        mayCreate,
        logger: resolveLogger(false),
        onDelivery: ignore,
        onClosed: ignore,
      },
      shared,
    );
    this.#names = shared.names.relay(topic);
    this.#logger = logger;
    this.#postponed = delayLane(topic, shared, mayCreate);
    this.#opened = this.open();
  }

  protected override get needsRelay(): boolean {
    return false;
  }

  /** Left to `consume`, so that a first failure is tried again like any other, and fails no subscriber. */
  protected override prepare(): Promise<void> {
    return DONE;
  }

  protected override async consume(): Promise<void> {
    await this.#opened;
    await super.prepare();
    await super.consume();
  }

  protected ensure(): Promise<void> {
    return this.shared.topology.ensureRelay(this.#names, this.request.mayCreate);
  }

  protected begin(session: Session): Promise<void> {
    return session.start(this.#names.queue, this.window);
  }

  protected async adjust(): Promise<undefined> {}

  protected async upkeep(): Promise<void> {
    const ladder = this.shared.topology.ensureLadder(this.request.mayCreate);
    await (ladder === this.#ladder ? ladder : this.ensure());
    this.#ladder = ladder;
  }

  /** What arrives after intake has stopped goes back with the channel. */
  protected offer(receipt: Receipt): boolean {
    if (this.intake.aborted) return true;
    const moving: Promise<void> = this.#move(receipt).then(() => void this.#moving.delete(moving));
    this.#moving.add(moving);
    return true;
  }

  /** It lends nothing. */
  protected finish(): Promise<void> {
    return DONE;
  }

  protected override async settled(): Promise<void> {
    await Promise.all(this.#moving);
  }

  /** The subscriptions report outages. */
  protected override warn(error: unknown): void {
    if (!isPassing(error)) this.#report(error, 'Delayed messages cannot be moved to their topic');
  }

  async #move(receipt: Receipt): Promise<void> {
    const { session } = receipt;
    const notes = notesOn(receipt.raw);
    try {
      await this.#publish(receipt, notes.keepers ?? []).catch((error) => {
        // The broker has the original again, and a copy would be a duplicate.
        if (!session.isOpen) return;
        this.#report(error, 'A delayed message could not be published yet; it waits again');
        return this.#postpone(receipt, notes);
      });
      void session.ack(receipt);
    } catch {
      // The broker takes back what is in hand, and the relay starts over after a pause.
      void session.close();
    }
  }

  #publish({ raw }: Receipt, keepers: readonly string[]): Promise<void> {
    const { names, topology, writer } = this.shared;
    const { mayCreate } = this.request;
    const original = originalOf(raw, names.address(this.request.topic).exchange);
    const topic = this.shared.settings.exchange ? original.routingKey : this.request.topic;
    const lane = {
      id: ['relay', topic, ...keepers].join('\n'),
      // A return would not show that a keeper is missing, since this subscriber's own queue is there.
      isReady: keepers.length === 0,
      mayDrop: () => keepers.length === 0,
      async repair(): Promise<void> {
        await topology.ensureTopic(topic, false, mayCreate);
        for (const queue of keepers) await topology.ensureQueue(topic, queue, mayCreate);
      },
    };
    return writer.send(lane, [original]);
  }

  /** Sends it up the ladder again, where it holds up no other message. */
  #postpone({ raw }: Receipt, { attempt, keepers }: Notes): Promise<void> {
    const { to } = climb(backoff(attempt, 1000, 60_000), this.#names.token);
    const copy = copyOf(raw, to, { attempt: attempt + 1, keepers });
    return this.shared.writer.send(this.#postponed, [copy]);
  }

  #report(error: unknown, message: string): void {
    if (this.intake.aborted || performance.now() < this.#warnAt) return;
    this.#warnAt = performance.now() + WARNING_INTERVAL;
    this.#logger.warn({ err: toError(error) }, message);
  }
}
