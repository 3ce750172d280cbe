import { notProvisioned } from '../../src/core/adapter/not-provisioned.js';
import { ulid } from '../../src/core/ids.js';
import type { Connection } from './connection.js';
import { createGroup, findGroup } from './group-scripts.js';
import { directKey, retryKey, streamKey } from './keys.js';
import type { Argument, Script } from './script.js';

/** The group that marks a topic as kept. It never reads, so trimming never starts. A stored name. */
export const KEEPER = 'millrace:kept';

type Keys = readonly [stream: string, retries: string, direct: string, directRetries: string];

/** One consumer's place in one group: the names that every group script takes. */
export class Member {
  readonly keys: Keys;
  readonly stream: string;
  readonly group: string;
  readonly consumer: string;

  private constructor(keys: Keys, group: string, consumer: string) {
    this.keys = keys;
    this.stream = keys[0];
    this.group = group;
    this.consumer = consumer;
  }

  /** Without a group, the member is alone in one of its own. */
  static of(prefix: string, topic: string, name: string | undefined, transient = false): Member {
    const consumer = `millrace-${ulid()}`;
    const group = name ?? consumer;
    const stream = streamKey(prefix, topic, transient);
    const direct = directKey(prefix, stream, group);
    const retriesOf = (key: string): string => retryKey(prefix, key, group);
    return new Member([stream, retriesOf(stream), direct, retriesOf(direct)], group, consumer);
  }

  get isOnDirectStream(): boolean {
    return this.stream === this.keys[2];
  }

  /** The same consumer, on the stream that holds the messages for its group alone. */
  onDirectStream(): Member {
    const [, , direct, retries] = this.keys;
    return new Member([direct, retries, direct, retries], this.group, this.consumer);
  }

  /** Creates the group at `start`, or with none only checks that it exists. Gives its position. */
  async ensureGroup(connection: Connection, start: string | undefined, life = 0): Promise<string> {
    const position = await (start === undefined
      ? this.run(connection, findGroup, [])
      : this.run(connection, createGroup, [start, life]));
    if (position) return position.toString();
    throw this.missingGroup();
  }

  /** The error for when the group is missing and may not be made. */
  missingGroup(): Error {
    const [group, stream] = [this.group, this.stream].map((name) => JSON.stringify(name));
    return notProvisioned('redis', `consumer group ${group} of the stream ${stream}`);
  }

  run<Reply>(
    connection: Connection,
    script: Script<Reply>,
    args: readonly Argument[],
    timeout?: number,
  ): Promise<Reply> {
    const { keys, group, consumer } = this;
    return connection.run((client) => script(client, keys, [group, consumer, ...args]), timeout);
  }
}
