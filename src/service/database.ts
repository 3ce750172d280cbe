import { readPostgresUrl } from '../../adapters/postgres/url.js';
import { ConfigError } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import { is, type Rules } from '../core/options.js';
import type { Queryable } from '../core/queryable.js';
import type { OutboxStore } from '../outbox/store.js';

/** A URL, a pg Pool, a store, or a function that opens a store. */
export type DatabaseSource =
  | string
  | (Queryable & { connect(): Promise<unknown> })
  | OutboxStore
  | (() => OutboxStore | Promise<OutboxStore>);

/** The `outbox` option of a service. */
export interface OutboxOptions {
  /** With `false`, this process only writes, and another of the same service must relay. */
  readonly relay?: boolean;
  /** How often the relay looks for entries that no notification has told it of. 1 s by default. */
  readonly pollInterval?: number;
  /** How long a handled message is known as handled. 14 days by default. */
  readonly inboxRetention?: number;
}

/** What counts as a store. */
export const storeRule = is.withMethods('an outbox store', 'transaction', 'add', 'mark', 'relay');

/** The rule of the `database` option. */
export const databaseRule = is.either(
  { ...is.text, expected: 'a URL' },
  is.withMethods('a pg Pool', 'connect', 'query'),
  storeRule,
  { ...is.function, expected: 'a function that opens one' },
);

/** The rules of {@link OutboxOptions}. */
export const outboxRules: Rules<OutboxOptions> = {
  relay: is.flag,
  pollInterval: is.timeout,
  inboxRetention: is.either(is.timeout, {
    ...is.oneOf(Number.POSITIVE_INFINITY),
    expected: 'Infinity',
  }),
};

/** The option, or else the environment's URL. */
export function databaseOf(options: { database?: DatabaseSource }): DatabaseSource | undefined {
  return options?.database ?? (process.env.MILLRACE_DATABASE_URL || undefined);
}

/** Everything that is wrong with a database's URL, without quoting it. */
export function databaseUrlProblems(url: string): readonly string[] {
  if (/^\s*(postgres|postgresql|pglite):/i.test(url)) return readPostgresUrl(url).problems;
  return ['the URL must start with postgres:// or pglite:'];
}

/** Opens the store, and loads its client only then. */
export async function openStore(source: DatabaseSource, logger: Logger): Promise<OutboxStore> {
  if (storeRule.accepts(source)) return source as OutboxStore;
  if (typeof source === 'function') {
    const store = await source();
    if (storeRule.accepts(store)) return store;
    throw new ConfigError('Invalid database', ['its function must return an outbox store']);
  }
  const { postgresOutbox } = await import('../../adapters/postgres/outbox/open.js');
  if (typeof source === 'string') return postgresOutbox({ url: source, logger });
  return postgresOutbox({ pool: source as Exclude<typeof source, OutboxStore>, logger });
}
