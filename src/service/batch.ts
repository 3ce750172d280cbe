import { RetryAfterError, toError } from '../core/errors.js';
import { scope } from '../core/scope.js';
import { after, type Deferred, deferred } from '../core/time.js';
import type { AttemptContext, Context } from './context.js';

/** One message of a batch. */
export interface BatchItem<Data, Name extends string = string> {
  readonly data: Data;
  /** Its own: what is emitted through it is published if this message succeeds. */
  readonly ctx: Context<Name>;
  /** Fails this message alone, as if a handler of it had thrown the error. */
  fail(error: unknown): void;
}

/** A user's batch handler, without its types. */
export type BatchHandler = (batch: readonly BatchItem<unknown>[]) => unknown;

/** How batches are cut and run. */
export interface BatchShape {
  readonly size: number;
  readonly wait: number;
  readonly concurrency: number;
}

/** One attempt at one message, from joining a batch to its outcome. */
interface Member {
  readonly data: unknown;
  readonly ctx: AttemptContext;
  readonly joinedAt: number;
  readonly outcome: Deferred<void>;
  /** Resolves when the attempt is over, which a timeout can make sooner than its outcome. */
  readonly over: Promise<void>;
  stopWatching(): void;
}

/**
 * Gathers messages at the innermost point of their chains. So each is still decoded, retried,
 * poisoned and acked by itself.
 */
export class Batcher {
  readonly #handler: BatchHandler;
  readonly #shape: BatchShape;
  readonly #waiting = new Set<Member>();
  #running = 0;
  #cancelTimer: (() => void) | undefined;

  constructor(handler: BatchHandler, shape: BatchShape) {
    this.#handler = handler;
    this.#shape = shape;
  }

  /** Settles as the message's part in a batch does. A stop releases it, unless its batch has begun. */
  readonly join = (data: unknown, ctx: AttemptContext): Promise<void> => {
    const { job } = ctx.base;
    if (job.isStopping) throw job.handBack();
    const member: Member = {
      data,
      ctx,
      joinedAt: performance.now(),
      outcome: deferred(),
      over: new Promise((resolve) => job.afterAttempt(async () => resolve())),
      stopWatching: job.onWake(() => {
        this.#leave(member);
        member.outcome.reject(job.handBack());
        this.#flush();
      }),
    };
    this.#waiting.add(member);
    if (this.#waiting.size === 1 || this.#waiting.size >= this.#shape.size) this.#flush();
    return member.outcome.promise;
  };

  #leave(member: Member): void {
    this.#waiting.delete(member);
    member.stopWatching();
  }

  /** Starts the batches that are full or due, and sets the timer for the next. */
  #flush(): void {
    const { size, wait, concurrency } = this.#shape;
    this.#cancelTimer?.();
    while (this.#running < concurrency) {
      const [oldest] = this.#waiting;
      if (!oldest || oldest.ctx.base.job.isStopping) return;
      const left = oldest.joinedAt + wait - performance.now();
      if (this.#waiting.size < size && left > 0) {
        this.#cancelTimer = after(left, () => this.#flush());
        return;
      }
      const members = [...this.#waiting].slice(0, size);
      for (const member of members) this.#leave(member);
      void this.#start(members);
    }
  }

  async #start(members: readonly Member[]): Promise<void> {
    this.#running++;
    // What the handler sends by itself belongs to no one message's conversation.
    const ran = Promise.resolve().then(() => scope.run({}, () => this.#run(members)));
    // A handler that hangs past its messages' timeout must not hold up all later batches.
    await Promise.race([ran, Promise.all(members.map(({ over }) => over))]);
    this.#running--;
    this.#flush();
  }

  /** When a call throws, its halves are tried by themselves, until the messages at fault are alone. */
  async #run(candidates: readonly Member[]): Promise<void> {
    const open = new Set(candidates);
    const fail = (member: Member, error: unknown): void => {
      if (open.delete(member)) member.outcome.reject(error);
    };
    for (const member of candidates) {
      const { abortReason } = member.ctx.base;
      if (abortReason) fail(member, abortReason);
      member.ctx.forgetOutputs();
    }
    const count = open.size;
    if (count === 0) return;
    const batch = Array.from(open, (member): BatchItem<unknown> => {
      const { data, ctx } = member;
      return { data, ctx, fail: (error) => fail(member, toError(error)) };
    });
    const handler = this.#handler;
    try {
      await handler(batch);
    } catch (error) {
      if (count === 1 || error instanceof RetryAfterError) {
        for (const member of open) fail(member, error);
        return;
      }
      const rest = [...open];
      open.clear();
      const half = Math.ceil(rest.length / 2);
      await this.#run(rest.slice(0, half));
      return this.#run(rest.slice(half));
    }
    for (const { outcome } of open) outcome.resolve();
  }
}
