import type { Loan, Outcome } from '../../src/core/adapter/delivery.js';
import { BaseSubscription, type SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { WriteQueue } from '../../src/core/adapter/write-queue.js';
import { ignore, sleep, within } from '../../src/core/time.js';
import type { Connection } from './connection.js';
import { LONGEST_BLOCK, type ReadReply, receive, startId } from './entries.js';
import * as scripts from './group-scripts.js';
import { Member } from './member.js';
import type { Settings } from './options.js';

/** How long a transient stream outlives its last subscriber's process. */
const TRANSIENT_LIFE = 60_000;
const TRANSIENT_UPKEEP_INTERVAL = 2000;
const LONGEST_CLAIM_INTERVAL = 5000;

/** A member of a consumer group. A receipt is the id of a stream entry. */
export class GroupSubscription extends BaseSubscription<string> {
  readonly #settings: Settings;
  readonly #shared: Connection;
  /** A blocking read holds up its connection, so it has one to itself. */
  readonly #reader: Connection;
  readonly #member: Member;
  readonly #acks: WriteQueue<string>;
  readonly #handBacks: WriteQueue<readonly [id: string, deliveries: number, delay: number]>;
  #start: string;
  #joined = false;
  #nextDue = 0;
  #nextClaim = 0;
  #claimAfter = '0-0';

  constructor(
    request: SubscriptionRequest,
    settings: Settings,
    shared: Connection,
    reader: Connection,
  ) {
    super(request);
    const member = new Member(settings.keyPrefix, request.topic, request.group, request.transient);
    this.#settings = settings;
    this.#shared = shared;
    this.#reader = reader;
    this.#member = member;
    this.#start = startId(request.from);
    const batching = { timeout: settings.timeout, maxItems: 1000 };
    this.#acks = new WriteQueue({
      ...batching,
      write: (_, ids, timeout) =>
        shared
          .run((client) => client.xack(member.stream, member.group, ...ids), timeout)
          .then(ignore),
    });
    this.#handBacks = new WriteQueue({
      ...batching,
      write: async (_, entries, timeout) => {
        this.#reportGone(await member.run(shared, scripts.handBack, entries.flat(), timeout));
        const soonest = Math.min(...entries.map(([, , delay]) => delay));
        this.#nextDue = Math.min(this.#nextDue, performance.now() + soonest);
      },
    });
    this.intake.addEventListener('abort', () => reader.close());
  }

  protected async prepare(): Promise<void> {
    await this.#createGroup(this.#reader);
    if (this.#joined) return this.#releaseStrays();
    this.#joined = true;
    void this.renewLeases(this.#settings.lease, (deliveries) => this.#renew(deliveries));
    void this.#keepUp();
  }

  protected async consume(): Promise<void> {
    if (this.room <= 0) return this.awaitRoom(() => this.#probe());
    const now = performance.now();
    if (now >= this.#nextClaim) return this.#takeStale();
    if (now >= this.#nextDue) return this.#takeDue();
    return this.#read(Math.ceil(Math.min(this.#nextDue, this.#nextClaim) - now));
  }

  protected settle({ receipt }: Loan<string>, outcome: Outcome): Promise<void> {
    if (outcome.kind === 'ack') return this.#acks.push('', receipt);
    return this.#handBacks.push('', [receipt, outcome.attempt - 1, outcome.delay]);
  }

  protected override async leave(): Promise<void> {
    if (!this.#joined) return;
    await this.#releaseStrays();
    await this.#member.run(this.#shared, scripts.leaveGroup, [this.request.transient ? 1 : 0]);
  }

  protected override dispose(): void {
    this.#acks.close();
    this.#handBacks.close();
  }

  /** A group that vanishes is made again where it first started, so what came since is not skipped. */
  async #createGroup(connection: Connection): Promise<void> {
    const { transient, mayCreate } = this.request;
    const start = transient || mayCreate ? this.#start : undefined;
    const position = await this.#member.ensureGroup(
      connection,
      start,
      transient ? TRANSIENT_LIFE : 0,
    );
    if (this.#start === '$') this.#start = position;
  }

  /** It names the stream, so that in a cluster it reaches the master that matters. */
  #probe(): Promise<unknown> {
    return this.#reader.run((client) => client.exists(this.#member.stream));
  }

  async #read(block: number): Promise<void> {
    const { stream, group, consumer } = this.#member;
    const args = [
      'GROUP',
      group,
      consumer,
      'COUNT',
      this.room,
      'BLOCK',
      block,
      'STREAMS',
      stream,
      '>',
    ];
    const reply = (await this.#reader.run(
      (client) => client.callBuffer('xreadgroup', args),
      block + this.#settings.timeout,
    )) as ReadReply;
    for (const [id, fields] of reply?.[0][1] ?? []) this.#deliver(id, fields, 1, false);
  }

  async #takeDue(): Promise<void> {
    this.#nextDue = performance.now() + LONGEST_BLOCK;
    const taken = await this.#member.run(this.#reader, scripts.takeDue, [this.room]);
    const [, , wait = -1] = taken;
    if (wait >= 0) this.#nextDue = Math.min(this.#nextDue, performance.now() + wait);
    this.#deliverTaken(taken, false);
  }

  async #takeStale(): Promise<void> {
    const lease = Math.ceil(this.#settings.lease);
    const { room } = this;
    const held = new Set(this.#heldIds());
    const stale = await this.#member.run(this.#reader, scripts.findStale, [
      lease,
      room,
      this.#claimAfter,
    ]);
    const verdicts = await Promise.all(
      stale.map((entry) => !held.has(String(entry[0])) && this.#mayClaim(entry)),
    );
    const ids = stale.filter((_, at) => verdicts[at]).map(([id]) => String(id));
    if (ids.length > 0) {
      this.#deliverTaken(
        await this.#member.run(this.#reader, scripts.takeStale, [lease, ...ids]),
        true,
      );
    }
    const hasMore = stale.length >= room;
    this.#claimAfter = hasMore ? String(stale.at(-1)?.[0]) : '0-0';
    this.#nextClaim = hasMore ? 0 : performance.now() + Math.min(lease / 2, LONGEST_CLAIM_INTERVAL);
  }

  async #mayClaim([id, consumer, idle, deliveries]: scripts.PendingEntry): Promise<boolean> {
    const { shouldClaim, timeout } = this.#settings;
    if (!shouldClaim) return true;
    const { topic } = this.request;
    const { group } = this.#member;
    try {
      const entry = {
        topic,
        group,
        entryId: String(id),
        consumer: String(consumer),
        idle,
        deliveries,
      };
      return await within(timeout, Promise.resolve(shouldClaim(entry)), () => {
        throw new Error(`It gave no answer within ${timeout} ms`);
      });
    } catch (error) {
      this.warn(error, 'shouldClaim failed; the entry stays where it is for now');
      return false;
    }
  }

  #reportGone(gone: readonly Buffer[]): void {
    if (gone.length === 0 || this.request.transient) return;
    const entryIds = gone.map(String);
    this.logger.error({ entryIds }, 'Entries were trimmed or deleted before they were handled');
  }

  #deliverTaken([taken, gone]: scripts.Taken, abandoned: boolean): void {
    this.#reportGone(gone);
    for (const [id, fields, attempt] of taken) this.#deliver(id, fields, attempt, abandoned);
  }

  #deliver(rawId: Buffer, fields: readonly Buffer[], attempt: number, abandoned: boolean): void {
    const id = rawId.toString('latin1');
    this.deliver(
      id,
      receive(this.#settings.marshaler, this.request.topic, id, fields),
      attempt,
      abandoned,
    );
  }

  async #renew(deliveries: Loan<string>[]): Promise<void> {
    const { lease, timeout } = this.#settings;
    const ids = deliveries.map(({ receipt }) => receipt);
    const reply = await this.#member.run(
      this.#shared,
      scripts.renew,
      ids,
      Math.min(timeout, lease),
    );
    const lost = new Set(reply.map(String));
    this.lose(
      deliveries.filter(({ receipt }) => lost.has(receipt)),
      'another consumer has claimed it',
    );
  }

  /** A read whose reply never came leaves entries in this consumer's name that nobody holds. */
  async #releaseStrays(): Promise<void> {
    // Listed first, so that an entry whose ack is under way is never taken for a stray.
    const held = this.#heldIds();
    await this.settled();
    await this.#member.run(this.#shared, scripts.releaseStrays, held);
    this.#nextDue = 0;
  }

  #heldIds(): string[] {
    return Array.from(this.held, ({ receipt }) => receipt);
  }

  async #keepUp(): Promise<void> {
    const { transient } = this.request;
    const { lease, consumerTimeout, retention } = this.#settings;
    const interval = transient ? TRANSIENT_UPKEEP_INTERVAL : lease;
    const ages = transient ? [0, TRANSIENT_LIFE] : [Math.ceil(retention), 0];
    const { intake } = this;
    for (await sleep(interval, intake); !intake.aborted; await sleep(interval, intake)) {
      try {
        if (transient) await this.#createGroup(this.#shared);
        if (intake.aborted) return;
        await this.#member.run(this.#shared, scripts.tidyGroup, [consumerTimeout]);
        let more = transient || Number.isFinite(retention);
        while (more && !intake.aborted)
          more = (await this.#member.run(this.#shared, scripts.trim, ages)) > 1000;
      } catch (error) {
        if (this.health().state === 'live')
          this.warn(error, 'Could not trim the stream or tidy its group');
      }
    }
  }
}
