import type { SubscriptionRequest } from '../../src/core/adapter/subscription.js';
import { WriteQueue } from '../../src/core/adapter/write-queue.js';
import { within } from '../../src/core/time.js';
import { untilBeat } from './beat.js';
import type { Connection } from './connection.js';
import * as scripts from './group-scripts.js';
import type { Member } from './member.js';
import type { Settings } from './options.js';

const LONGEST_CLAIM_INTERVAL = 5000;

/** What a pending list borrows from its subscription. */
interface Context {
  readonly request: SubscriptionRequest;
  readonly settings: Settings;
  readonly shared: Connection;
  readonly reader: Connection;
  warn(error: unknown, message: string): void;
}

/** A member's dealings with the unacked entries of one stream: settling, renewing and claiming them. */
export class PendingList {
  readonly member: Member;
  /** When to call `takeDue` next. */
  nextDue = 0;
  /** When to call `takeStale` next. */
  nextClaim = 0;
  readonly #context: Context;
  readonly #acks: WriteQueue<string>;
  readonly #handBacks: WriteQueue<readonly [id: string, deliveries: number, delay: number]>;
  #claimAfter = '0-0';

  constructor(member: Member, context: Context) {
    const { shared, settings } = context;
    this.member = member;
    this.#context = context;
    const batching = { timeout: settings.timeout, maxItems: 1000 };
    this.#acks = new WriteQueue({
      ...batching,
      write: async (_, ids, timeout) => {
        if (member.isOnDirectStream) await member.run(shared, scripts.discard, ids, timeout);
        else
          await shared.run((client) => client.xack(member.stream, member.group, ...ids), timeout);
      },
    });
    this.#handBacks = new WriteQueue({
      ...batching,
      write: async (_, entries, timeout) => {
        this.#reportGone(await member.run(shared, scripts.handBack, entries.flat(), timeout));
        this.#dueWithin(Math.min(...entries.map(([, , delay]) => delay)));
      },
    });
  }

  ack(id: string): Promise<void> {
    return this.#acks.push('', id);
  }

  handBack(id: string, deliveries: number, delay: number): Promise<void> {
    return this.#handBacks.push('', [id, deliveries, delay]);
  }

  /** Claims waiting entries whose time has come. */
  async takeDue(count: number): Promise<scripts.TakenDue> {
    // The beat counts from the answer, so that a slow server still leaves time for reads.
    this.nextDue = Number.POSITIVE_INFINITY;
    const reply = await this.member
      .run(this.#context.reader, scripts.takeDue, [count])
      .finally(() => this.#dueWithin(untilBeat()));
    const [, gone, wait] = reply;
    if (wait >= 0) this.#dueWithin(wait);
    this.#reportGone(gone);
    return reply;
  }

  /** Claims entries whose lease has run out, other than those in hand. */
  async takeStale(count: number, heldIds: string[]): Promise<readonly scripts.TakenEntry[]> {
    const { reader, settings } = this.#context;
    const lease = Math.ceil(settings.lease);
    const held = new Set(heldIds);
    const stale = await this.member.run(reader, scripts.findStale, [
      lease,
      count,
      this.#claimAfter,
    ]);
    const verdicts = await Promise.all(
      stale.map((entry) => !held.has(String(entry[0])) && this.#mayClaim(entry)),
    );
    const ids = stale.filter((_, at) => verdicts[at]).map(([id]) => String(id));
    const [taken, gone] =
      ids.length > 0 ? await this.member.run(reader, scripts.takeStale, [lease, ...ids]) : [[], []];
    const hasMore = stale.length >= count;
    this.#claimAfter = hasMore ? String(stale.at(-1)?.[0]) : '0-0';
    this.nextClaim = hasMore ? 0 : performance.now() + Math.min(lease / 2, LONGEST_CLAIM_INTERVAL);
    this.#reportGone(gone);
    return taken;
  }

  /** Gives the ids that are someone else's now. */
  async renew(ids: string[]): Promise<Set<string>> {
    const { shared, settings } = this.#context;
    const timeout = Math.min(settings.timeout, settings.lease);
    return new Set((await this.member.run(shared, scripts.renew, ids, timeout)).map(String));
  }

  /** Releases whatever else Redis believes the member to hold. */
  async releaseAllBut(heldIds: string[]): Promise<void> {
    await this.member.run(this.#context.shared, scripts.releaseStrays, heldIds);
    this.nextDue = 0;
  }

  close(): void {
    this.#acks.close();
    this.#handBacks.close();
  }

  #dueWithin(wait: number): void {
    this.nextDue = Math.min(this.nextDue, performance.now() + wait);
  }

  async #mayClaim([id, consumer, idle, deliveries]: scripts.PendingEntry): Promise<boolean> {
    const { request, settings, warn } = this.#context;
    const { shouldClaim, timeout } = settings;
    if (!shouldClaim) return true;
    try {
      const entry = {
        topic: request.topic,
        group: this.member.group,
        entryId: String(id),
        consumer: String(consumer),
        idle,
        deliveries,
      };
      return await within(timeout, Promise.resolve(shouldClaim(entry)), () => {
        throw new Error(`It gave no answer within ${timeout} ms`);
      });
    } catch (error) {
      warn(error, 'shouldClaim failed; the entry stays where it is for now');
      return false;
    }
  }

  #reportGone(gone: readonly Buffer[]): void {
    const { transient, logger } = this.#context.request;
    if (gone.length === 0 || transient) return;
    const entryIds = gone.map(String);
    logger.error({ entryIds }, 'Entries were trimmed or deleted before they were handled');
  }
}
