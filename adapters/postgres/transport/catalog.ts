import { notProvisioned } from '../../../src/core/adapter/not-provisioned.js';
import type { GroupRequest } from '../../../src/core/adapter/transport.js';
import { TransportError } from '../../../src/core/errors.js';
import type { StartPosition } from '../../../src/core/transport.js';
import type { Database } from '../database/database.js';
import { migrate } from '../database/migrations.js';
import { TRANSPORT_MIGRATIONS } from './migrations.js';

/** A subscriber of a temporary group: a broadcast, or any group of a transient topic. */
export interface Member {
  readonly id: string;
  /** How long it lasts unless it is renewed. */
  readonly life: number;
  /** Where its group goes on, if it has to be made again. */
  readonly after: string | undefined;
}

/** A group, and the last message that it has taken. */
export interface Group {
  readonly id: string;
  readonly last_seq: string;
}

/** Makes, moves and deletes what messages are kept in: the tables, topics and groups. */
export class Catalog {
  readonly #database: Database;
  readonly #mayCreate: boolean;
  /** So that a kept topic that someone deletes comes back as one. */
  readonly #kept = new Set<string>();
  #hasTables = false;

  constructor(database: Database, mayCreate: boolean) {
    this.#database = database;
    this.#mayCreate = mayCreate;
  }

  /** Brings the tables up to date, or else only checks them. It does nothing once that has worked. */
  async ready(mayCreate = this.#mayCreate): Promise<void> {
    if (this.#hasTables) return;
    await migrate(this.#database, TRANSPORT_MIGRATIONS, mayCreate);
    this.#hasTables = true;
  }

  /** Runs a statement on the tables. After a refusal they are checked again: they may have been dropped. */
  async query<Row>(text: string, values: readonly unknown[], timeout?: number): Promise<Row[]> {
    if (!this.#hasTables) await this.ready();
    try {
      return await this.#database.query<Row>(text, values, timeout);
    } catch (error) {
      if (error instanceof TransportError && error.code === 'BROKER_REFUSED') {
        this.#hasTables = false;
      }
      throw error;
    }
  }

  async openTopic(topic: string, mayCreate = this.#mayCreate, keep = false): Promise<void> {
    if (keep) this.#kept.add(topic);
    await this.ready(mayCreate);
    const found = await this.query(
      `SELECT 1 FROM ${this.#database.schema}.open_topic($1, false, $2, $3) WHERE id IS NOT NULL`,
      [topic, mayCreate, this.#kept.has(topic)],
    );
    if (found.length === 0) throw missing(topic, undefined);
  }

  async openGroup(request: GroupRequest, member?: Member): Promise<Group> {
    const { topic, transient, mayCreate, group, from } = request;
    await this.ready(mayCreate);
    if (this.#kept.has(topic) && !transient) await this.openTopic(topic, mayCreate);
    const [found] = await this.query<Group>(
      `SELECT id, last_seq::text
       FROM ${this.#database.schema}.open_group($1, $2, $3, $4, $5::text::timestamptz, $6, $7, $8)`,
      [
        topic,
        transient,
        mayCreate,
        group,
        timeOf(from),
        member?.after,
        member?.id,
        member?.life,
      ].map((value) => value ?? null),
    );
    if (!found) throw missing(topic, group);
    return found;
  }

  async leaveGroup(groupId: string, memberId: string | null): Promise<void> {
    await this.query(`SELECT ${this.#database.schema}.leave_group($1, $2)`, [groupId, memberId]);
  }

  async resetGroup(topic: string, group: string, to: StartPosition): Promise<boolean> {
    const found = await this.query(
      `SELECT 1 WHERE ${this.#database.schema}.reset_group($1, $2, $3::text::timestamptz)`,
      [topic, group, timeOf(to)],
    );
    return found.length > 0;
  }

  async removeGroup(topic: string, group: string): Promise<void> {
    await this.query(`SELECT ${this.#database.schema}.remove_group($1, $2)`, [topic, group]);
  }
}

function timeOf(position: StartPosition): string {
  if (position === 'oldest') return '-infinity';
  if (position === 'latest' || position.getUTCFullYear() > 9999) return 'infinity';
  return position.getTime() < 0 ? '-infinity' : position.toISOString();
}

function missing(topic: string, group: string | undefined): Error {
  const owner = group === undefined ? '' : `group ${JSON.stringify(group)} of the `;
  return notProvisioned('postgres', `${owner}topic ${JSON.stringify(topic)}`);
}
