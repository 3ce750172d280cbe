import { randomUUID } from 'node:crypto';
import { ignore, sleep } from '../../../src/core/time.js';
import type { Database } from '../database/database.js';

/** A topic has `new` messages at the end of its log, or ones that fall `due`, which a poll finds. */
export type News = 'new' | 'due';

const PURPOSE = 'transport';
const NOTICE = /^(\S+) (new|due) (.+)$/s;
/** The news of this many milliseconds after a NOTIFY shares the next one. */
const PAUSE = 2;

/**
 * Tells subscribers, here and in other processes, that a topic is worth a look. NOTIFY goes in a
 * statement of its own, since it takes a lock on the whole server and may fail, and a publish
 * should suffer from neither. Polling finds whatever goes unheard.
 */
export class Bell {
  readonly #database: Database;
  readonly #id = randomUUID();
  readonly #unsent = new Set<string>();
  #hear: (news: News, topic: string) => void = ignore;
  #sending: Promise<void> | undefined;

  constructor(database: Database) {
    this.#database = database;
  }

  /** Sets the one listener. `onGap` is called when news may have been missed. Gives its cancel. */
  listen(hear: (news: News, topic: string) => void, onGap: () => void): () => void {
    this.#hear = hear;
    return this.#database.listen(PURPOSE, (payload = '') => {
      const [, sender, news, topic] = NOTICE.exec(payload) ?? [];
      if (topic === undefined) onGap();
      else if (sender !== this.#id) hear(news as News, topic);
    });
  }

  ring(news: News, topic: string): void {
    this.#hear(news, topic);
    if (!this.#database.notifies) return;
    this.#unsent.add(`${this.#id} ${news} ${topic}`);
    this.#sending ??= this.#send();
  }

  /** Resolves once all the news so far has been sent or given up. */
  async flushed(): Promise<void> {
    await this.#sending;
  }

  async #send(): Promise<void> {
    const database = this.#database;
    while (this.#unsent.size > 0) {
      const values = [database.channel(PURPOSE), [...this.#unsent]];
      this.#unsent.clear();
      await database
        .query('SELECT pg_notify($1, notice) FROM unnest($2::text[]) notice', values)
        .catch(ignore);
      await sleep(PAUSE);
    }
    this.#sending = undefined;
  }
}
