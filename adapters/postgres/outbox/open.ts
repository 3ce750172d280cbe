import { checkOptions, is } from '../../../src/core/options.js';
import type { OutboxStore } from '../../../src/outbox/store.js';
import type { DatabaseOptions } from '../database/database.js';
import { migrate } from '../database/migrations.js';
import { databaseRules, openDatabase } from '../database/open.js';
import { OUTBOX_MIGRATIONS } from './migrations.js';
import { PostgresOutbox } from './store.js';

/** Options of {@link postgresOutbox}. */
export interface PostgresOutboxOptions extends DatabaseOptions {
  /** With `false`, the tables are only checked: make them with `migrationSql()`. */
  readonly migrate?: boolean;
}

/**
 * The outbox and inbox on PostgreSQL or PGlite, with all options.
 *
 * @example
 * createService({ name, database: () => postgresOutbox({ pool, schema: 'messaging' }) });
 */
export async function postgresOutbox(options: PostgresOutboxOptions): Promise<OutboxStore> {
  checkOptions('postgresOutbox()', options, { ...databaseRules, migrate: is.flag });
  const { migrate: mayChange = true, ...rest } = options;
  const database = await openDatabase(rest);
  await migrate(database, OUTBOX_MIGRATIONS, mayChange).catch(async (error) => {
    await database.close();
    throw error;
  });
  return new PostgresOutbox(database);
}
