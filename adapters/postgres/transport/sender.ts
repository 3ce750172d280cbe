import { noSuchGroup } from '../../../src/core/adapter/not-provisioned.js';
import { WriteQueue } from '../../../src/core/adapter/write-queue.js';
import type { Message } from '../../../src/core/message.js';
import { UNIQUE_WINDOW } from '../../../src/core/publish-options.js';
import type { PublishOptions } from '../../../src/core/transport.js';
import { BATCH_BYTES, type Content, toBatch, toContent } from './rows.js';
import type { Shared } from './shared.js';

interface Item {
  readonly content: Content;
  readonly topic: string;
  readonly options: PublishOptions;
}

/** Writes messages in batches, one statement at a time for each topic, which keeps their order. */
export class Sender {
  readonly #shared: Shared;
  readonly #queue: WriteQueue<Item>;

  constructor(shared: Shared) {
    this.#shared = shared;
    this.#queue = new WriteQueue({
      write: (_lane, items, timeout) => this.#write(items, timeout),
      timeout: shared.settings.timeout,
      maxItems: 1000,
      maxBytes: BATCH_BYTES,
    });
  }

  send(topic: string, messages: readonly Message[], options: PublishOptions): Promise<void> {
    const { transient, delay, unique, group = '' } = options;
    const way = transient ? 'transient' : delay ? 'delayed' : unique ? 'unique' : 'plain';
    return this.#queue.pushAll(
      `${way}\n${group}\n${topic}`,
      messages.map((message) => ({ content: toContent(message), topic, options })),
      ({ content }) => content.payload.length + content.metadata.length,
    );
  }

  close(): void {
    this.#queue.close();
  }

  async #write(items: Item[], timeout: number): Promise<void> {
    const { catalog, bell } = this.#shared;
    const { topic, options } = items[0] as Item;
    while (!(await this.#insert(items, timeout))) {
      if (options.transient) return;
      if (options.group !== undefined) throw noSuchGroup(topic, options.group);
      await catalog.openTopic(topic);
    }
    bell.ring(options.delay || options.group !== undefined ? 'due' : 'new', topic);
  }

  /** Gives false, with nothing written, if the topic or the group does not exist. */
  async #insert(items: Item[], timeout: number): Promise<boolean> {
    const { catalog, database } = this.#shared;
    const { topic, options } = items[0] as Item;
    const { delay, transient = false, group = null, unique } = options;
    const contents = items.map(({ content }) => content);
    const [batch, values] = toBatch(contents, database.isEmbedded);
    const call = delay ? `defer(${batch}, $6, $7)` : `append(${batch}, $6, $7, $8, $9)`;
    const rest = delay
      ? [items.map((item) => item.options.delay)]
      : [transient, group, unique ? UNIQUE_WINDOW : null];
    const [result] = await catalog.query<{ stored: boolean }>(
      `SELECT ${database.schema}.${call} AS stored`,
      [...values, topic, ...rest],
      timeout,
    );
    return result?.stored === true;
  }
}
