import { after } from '../../../src/core/time.js';

/** Hands PGlite's one connection to one caller at a time, in the order of asking. */
export class Turns {
  readonly #waiting = new Set<() => void>();
  #isTaken = false;

  /** Resolves with `false` if the timeout passes or the signal aborts first. */
  take(timeout: number, signal?: AbortSignal): Promise<boolean> {
    return new Promise((resolve) => {
      const settle = (isGranted: boolean): void => {
        cancel();
        signal?.removeEventListener('abort', giveUp);
        this.#waiting.delete(grant);
        resolve(isGranted);
      };
      const grant = (): void => settle(true);
      const giveUp = (): void => settle(false);
      // A stall of the event loop is no reason to fail one whose turn has come.
      const cancel = after(timeout, () => setImmediate(giveUp));
      signal?.addEventListener('abort', giveUp);
      this.#waiting.add(grant);
      if (this.#isTaken) return;
      this.#isTaken = true;
      this.pass();
    });
  }

  /** Ends a turn. PGlite never yields, so the event loop gets to run before the next one. */
  pass(): void {
    setImmediate(() => {
      const [next] = this.#waiting;
      if (next) next();
      else this.#isTaken = false;
    });
  }
}
