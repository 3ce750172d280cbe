import { ulid } from '../../src/core/ids.js';
import type { Connection } from './connection.js';
import { retryKey, streamKey } from './keys.js';
import type { Script } from './script.js';

/** One consumer's place in one group: the names that every group script takes. */
export class Member {
  readonly stream: string;
  readonly group: string;
  readonly consumer = `millrace-${ulid()}`;
  readonly #keys: readonly string[];

  /** Without a group, the member is alone in one of its own. */
  constructor(keyPrefix: string, topic: string, group: string | undefined, transient: boolean) {
    this.stream = streamKey(keyPrefix, topic, transient);
    this.group = group ?? this.consumer;
    this.#keys = [this.stream, retryKey(keyPrefix, this.stream, this.group)];
  }

  run<Reply>(
    connection: Connection,
    script: Script<Reply>,
    args: readonly (string | number)[],
    timeout?: number,
  ): Promise<Reply> {
    const { group, consumer } = this;
    return connection.run(
      (client) => script(client, this.#keys, [group, consumer, ...args]),
      timeout,
    );
  }
}
