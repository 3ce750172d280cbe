import { transportRules } from '../../../src/core/adapter/transport.js';
import { checkOptions, overlay, type Rules, refuse } from '../../../src/core/options.js';
import type { Transport } from '../../../src/core/transport.js';
import { databaseProblems, databaseRules, openDatabase } from '../database/open.js';
import { readPostgresUrl, tuningRules } from '../url.js';
import type { PostgresOptions } from './options.js';
import { PostgresTransport } from './transport.js';

export type { PostgresOptions } from './options.js';

const DEFAULTS = { timeout: 10_000, lease: 20_000, retention: 86_400_000, pollInterval: 1000 };

const rules: Rules<PostgresOptions> = { ...databaseRules, ...transportRules, ...tuningRules };

/**
 * Connects to PostgreSQL as a broker: a server, or with `pglite:<dir>` a database in this process.
 *
 * @example
 * await connectPostgres({ pool, schema: 'messaging', retention: 7 * 86_400_000 });
 */
export async function connectPostgres(options: PostgresOptions): Promise<Transport> {
  checkOptions('connectPostgres()', options, rules);
  refuse('Invalid options for connectPostgres()', databaseProblems(options));
  const { url, pool, schema, timeout, poolSize, listenUrl, notify, logger } = options;
  const where = { url, pool, schema, timeout, poolSize, listenUrl, notify, logger };
  const settings = overlay(DEFAULTS, url ? readPostgresUrl(url).options : undefined, options);
  const transport = new PostgresTransport(await openDatabase(where), settings);
  await transport.open().catch(async (error) => {
    await transport.close();
    throw error;
  });
  return transport;
}
