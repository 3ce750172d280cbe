import { ignore } from '../../src/core/time.js';
import type { Connection } from './connection.js';

const SECOND = 1000;

/** Carries a failure from the client's callbacks to the loop that supervises a subscription. */
export class Alarm {
  readonly #intake: AbortSignal;
  readonly #stopWatching: () => void;
  #error: Error | undefined;
  #wake: () => void = ignore;

  /** A lost connection raises it, and so does a denied subject that the subscription `uses`. */
  constructor(connection: Connection, intake: AbortSignal, uses: (subject: string) => boolean) {
    this.#intake = intake;
    intake.addEventListener('abort', () => this.#wake());
    this.#stopWatching = connection.watch((error, denied) => {
      if (denied === undefined || uses(denied)) this.raise(error);
    });
  }

  get isRaised(): boolean {
    return this.#error !== undefined;
  }

  raise(error: Error): void {
    this.#error ??= error;
    this.#wake();
  }

  reset(): void {
    this.#error = undefined;
  }

  /** Resolves after one or two seconds without a failure, or when intake stops. */
  async watch(): Promise<void> {
    if (!this.#error && !this.#intake.aborted) {
      let cancel = ignore;
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        // On the second, so that an idle process wakes once for all its subscriptions.
        const timer = setTimeout(resolve, 2 * SECOND - (Math.floor(performance.now()) % SECOND));
        cancel = () => clearTimeout(timer);
      });
      cancel();
    }
    this.check();
  }

  check(): void {
    if (this.#error) throw this.#error;
  }

  close(): void {
    this.#stopWatching();
  }
}
