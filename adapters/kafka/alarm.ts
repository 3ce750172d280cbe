import { after } from '../../src/core/time.js';

/** Lets one loop sleep until it has work. A ring while it is awake ends its next sleep at once. */
export class Alarm {
  #hasRung = false;
  #wake: (() => void) | undefined;

  ring(): void {
    this.#hasRung = true;
    this.#wake?.();
  }

  /** Ends a sleep that is under way, and no later one. */
  wake(): void {
    this.#wake?.();
  }

  async sleep(longest = Number.POSITIVE_INFINITY): Promise<void> {
    if (!this.#hasRung) {
      let cancel: (() => void) | undefined;
      await new Promise<void>((wake) => {
        this.#wake = wake;
        if (Number.isFinite(longest)) cancel = after(longest, wake);
      });
      cancel?.();
    }
    this.#wake = undefined;
    this.#hasRung = false;
  }
}
