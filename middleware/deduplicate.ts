import type { DeduplicationStore } from '../src/core/deduplication-store.js';
import { toError } from '../src/core/errors.js';
import type { Message } from '../src/core/message.js';
import { checkOptions, is } from '../src/core/options.js';
import { internalsOf } from '../src/core/router/context.js';
import type { Middleware } from '../src/core/router/handler.js';
import type { Job } from '../src/core/router/job.js';
import { memoryDeduplicationStore } from './memory-deduplication-store.js';
import { REQUEUED_KEY } from './poison-copy.js';

/** Options of {@link deduplicate}. */
export interface DeduplicateOptions {
  /** In this process's memory by default. */
  readonly store?: DeduplicationStore;
  /** How long a handled message is remembered. 1 hour by default. */
  readonly ttl?: number;
  /** What makes two messages the same. Their id, by default and when this gives nothing. */
  readonly key?: (message: Message) => string | undefined;
}

/** How soon a duplicate looks again while its twin is being handled. */
const TWIN_WAIT = 20;

/**
 * Acks a message that its group has already handled, without calling the handler. A message is
 * remembered only once it has succeeded and its outputs are confirmed, so a failure is never
 * skipped. Two processes that get twins at the same moment may both handle them.
 */
export function deduplicate(options: DeduplicateOptions = {}): Middleware {
  checkOptions('deduplicate()', options, {
    store: is.withMethods('a store with has and add', 'has', 'add'),
    ttl: is.timeout,
    key: is.function,
  });
  const { store = memoryDeduplicationStore(), ttl = 3_600_000, key: keyOf } = options;
  const running = new Map<string, { readonly job: Job }>();

  return (next) => async (message, ctx) => {
    const context = internalsOf(ctx);
    // Stores keep these keys, so their recipe is fixed.
    const parts = [ctx.group ?? ctx.handler, ctx.topic, keyOf?.(message) || message.id];
    const plainKey = JSON.stringify(parts);
    // Someone has asked for a requeued message, so it is a duplicate only of that same requeue.
    const requeued = message.metadata[REQUEUED_KEY];
    const key = requeued ? JSON.stringify([...parts, requeued]) : plainKey;
    const { job } = context;
    // A job that calls again is no twin of itself.
    while ((running.get(key)?.job ?? job) !== job && !context.abortReason)
      await job.backOff(TWIN_WAIT);
    if (context.abortReason) throw context.abortReason;

    let handled = false;
    const claim = { job };
    running.set(key, claim);
    job.afterAttempt(async (succeeded) => {
      try {
        if (!succeeded || !handled) return;
        await store.add(key, ttl);
        if (requeued) await store.add(plainKey, ttl);
      } catch (error) {
        ctx.logger.warn({ err: toError(error) }, 'Handled, but not remembered for deduplication');
      } finally {
        if (running.get(key) === claim) running.delete(key);
      }
    });
    if (await store.has(key)) return void ctx.logger.debug('Duplicate skipped');
    const outputs = await next(message, ctx);
    handled = true;
    return outputs;
  };
}
