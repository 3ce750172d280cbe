import { notProvisioned } from '../../src/core/adapter/not-provisioned.js';
import { ulid } from '../../src/core/ids.js';
import type { Connection } from './connection.js';
import { createGroup, findGroup } from './group-scripts.js';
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

  /** Creates the group at `start`, or with none only checks that it exists. Gives its position. */
  async ensureGroup(connection: Connection, start: string | undefined, life = 0): Promise<string> {
    const position = await (start === undefined
      ? this.run(connection, findGroup, [])
      : this.run(connection, createGroup, [start, life]));
    if (position) return position.toString();
    const [group, stream] = [this.group, this.stream].map((name) => JSON.stringify(name));
    throw notProvisioned('redis', `consumer group ${group} of the stream ${stream}`);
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
