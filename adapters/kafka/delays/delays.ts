import type { Logger } from '../../../src/core/logger.js';
import type { Release, Shared } from '../subscription.js';
import { Attendant } from './attendant.js';
import { Lookout } from './lookout.js';

/** Moves the delayed messages of the topics that a transport subscribes to, and of no others. */
export class Delays {
  readonly #shared: Shared;
  readonly #logger: Logger;
  readonly #mayCreate: boolean;
  readonly #lookout: Lookout;
  readonly #topics = new Map<string, { readonly attendant: Attendant; users: number }>();

  constructor(shared: Shared, logger: Logger, mayCreate: boolean) {
    this.#shared = shared;
    this.#logger = logger;
    this.#mayCreate = mayCreate;
    this.#lookout = new Lookout(shared.driver);
  }

  /** A topic has one attendant, however many subscriptions ask for it. */
  attend(topic: string): Release {
    const entry = this.#topics.get(topic) ?? { attendant: this.#attendantOf(topic), users: 0 };
    this.#topics.set(topic, entry);
    entry.users++;
    return async (timeout) => {
      if (--entry.users > 0) return;
      this.#topics.delete(topic);
      await entry.attendant.close(timeout);
    };
  }

  close(): void {
    this.#lookout.close();
  }

  #attendantOf(topic: string): Attendant {
    const logger = this.#logger.child({ topic, task: 'delays' });
    const request = { topic, mayCreate: this.#mayCreate, logger };
    return new Attendant(request, this.#shared, this.#lookout);
  }
}
