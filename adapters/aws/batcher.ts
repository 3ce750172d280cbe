import { WriteQueue } from '../../src/core/adapter/write-queue.js';
import type { TransportError } from '../../src/core/errors.js';
import { entryFailure, type FailedEntry, isRefusal } from './failures.js';
import { MAX_BATCH_ENTRIES } from './limits.js';

/** The answer to any batch call of SNS or SQS. */
export interface BatchResult {
  readonly Successful?: readonly { readonly Id?: string }[];
  readonly Failed?: readonly FailedEntry[];
}

/** How a {@link Batcher} makes its calls. */
export interface BatcherOptions<Target, Entry> {
  /** Makes one call, in which each entry's `Id` is its index. `undefined` drops them all. */
  call(target: Target, entries: Entry[], timeout: number): Promise<BatchResult | undefined>;
  /** Entries of one key are never stored out of order. It needs a `concurrency` of 1. */
  keyOf?(entry: Entry): string | undefined;
  readonly timeout: number;
  readonly concurrency: number;
  readonly maxBytes?: number;
}

interface Item<Target, Entry> {
  readonly target: Target;
  readonly entry: Entry;
  outcome: 'stored' | TransportError | undefined;
  /** An earlier try may have stored it. */
  doubt: TransportError | undefined;
}

/** Gathers entries into batches of ten. Each has its own outcome, and only failed ones are sent again. */
export class Batcher<Target, Entry> {
  readonly #options: BatcherOptions<Target, Entry>;
  readonly #queue: WriteQueue<Item<Target, Entry>>;

  constructor(options: BatcherOptions<Target, Entry>) {
    const { timeout, concurrency, maxBytes } = options;
    this.#options = options;
    this.#queue = new WriteQueue({
      timeout,
      concurrency,
      maxBytes,
      maxItems: MAX_BATCH_ENTRIES,
      write: (_lane, items, left) => this.#write(items, left),
    });
  }

  /** Resolves once AWS has confirmed this entry. All the entries of a lane have the same target. */
  add(lane: string, target: Target, entry: Entry, bytes = 0): Promise<void> {
    const item: Item<Target, Entry> = { target, entry, outcome: undefined, doubt: undefined };
    const conclude = (error?: unknown): void => {
      if (item.outcome !== 'stored') throw item.doubt ?? item.outcome ?? error;
    };
    return this.#queue.push(lane, item, bytes).then(conclude, conclude);
  }

  close(): void {
    this.#queue.close();
  }

  async #write(batch: Item<Target, Entry>[], timeout: number): Promise<void> {
    const { call, keyOf } = this.#options;
    const items = batch.filter(({ outcome }) => outcome === undefined);
    const { target } = items[0] as Item<Target, Entry>;
    const entries = items.map(({ entry }) => entry);
    const result = await call(target, entries, timeout).catch((error) => {
      if (error?.code === 'OUTCOME_UNKNOWN') for (const item of items) item.doubt = error;
      throw error;
    });
    const stored = new Set(result?.Successful?.map(({ Id }) => Number(Id)));
    const laterKeys = new Set<string | undefined>();
    let passing: TransportError | undefined;
    for (let at = items.length - 1; at >= 0; at--) {
      const item = items[at] as Item<Target, Entry>;
      const key = keyOf?.(item.entry);
      if (!result || stored.has(at)) {
        item.outcome = 'stored';
        if (key !== undefined) laterKeys.add(key);
        continue;
      }
      const error = entryFailure(result.Failed?.find(({ Id }) => Id === String(at)));
      if (error.code === 'OUTCOME_UNKNOWN') item.doubt = error;
      // Sent again, it would land behind a later message of its key.
      if (isRefusal(error) || laterKeys.has(key)) item.outcome = error;
      else passing = error;
    }
    if (passing) throw passing;
  }
}
