import { loggerRule, resolveLogger } from '../../../src/core/logger.js';
import { is, problemsIn, type Rules, refuse } from '../../../src/core/options.js';
import { readPostgresUrl, schemaRule } from '../url.js';
import type { Database, DatabaseOptions } from './database.js';
import { DrivenDatabase } from './driven.js';
import { embeddedDriver } from './embedded.js';
import { DEFAULT_SCHEMA } from './names.js';
import type { Pool } from './pg-clients.js';
import { serverDriver } from './server.js';

const poolShape = is.withMethods('a pg Pool', 'connect', 'query');

/** The rules of {@link DatabaseOptions}. */
export const databaseRules: Rules<DatabaseOptions> = {
  url: is.text,
  pool: {
    expected: 'a pg Pool (not a single Client)',
    accepts: (value) => poolShape.accepts(value) && !('escapeLiteral' in (value as object)),
  },
  schema: schemaRule,
  timeout: is.timeout,
  poolSize: is.count,
  listenUrl: is.text,
  notify: is.flag,
  logger: loggerRule,
};

/** Every way in which options that each keep to their rule are wrong, URLs included. */
export function databaseProblems({ url, pool, poolSize, listenUrl }: DatabaseOptions): string[] {
  const main = url === undefined ? undefined : readPostgresUrl(url);
  const direct = listenUrl === undefined ? undefined : readPostgresUrl(listenUrl);
  const problems = [
    ...(main?.problems ?? []),
    ...(direct?.problems ?? []).map((problem) => `listenUrl: ${problem}`),
  ];
  if (!main === !pool) problems.push('give either url or pool');
  if (pool && poolSize) problems.push('poolSize does not apply to a pool of your own');
  if (direct?.scheme === 'pglite') problems.push('listenUrl must be a postgres:// URL');
  if (main?.scheme === 'pglite' && (direct || poolSize)) {
    problems.push('listenUrl and poolSize do not apply to pglite:, which has one connection');
  }
  return problems;
}

/** Resolves once the database has answered. Loads only the client that it needs. */
export async function openDatabase(options: DatabaseOptions): Promise<Database> {
  const subject = 'Invalid options for the database';
  refuse(subject, problemsIn(options, databaseRules));
  refuse(subject, databaseProblems(options));
  const url = options.url === undefined ? undefined : readPostgresUrl(options.url);
  const settings = {
    schema: options.schema ?? url?.options.schema ?? DEFAULT_SCHEMA,
    timeout: options.timeout ?? url?.options.timeout ?? 10_000,
    notify: options.notify ?? url?.options.notify ?? true,
    logger: resolveLogger(options.logger),
  };
  if (url?.scheme === 'pglite') return new DrivenDatabase(await embeddedDriver(url.path), settings);

  const driver = await serverDriver({
    ...settings,
    url,
    listenUrl: options.listenUrl === undefined ? undefined : readPostgresUrl(options.listenUrl),
    pool: options.pool as Pool | undefined,
    poolSize: options.poolSize ?? url?.options.poolSize ?? 20,
  });
  const database = new DrivenDatabase(driver, settings);
  try {
    await database.query('SELECT 1');
    return database;
  } catch (error) {
    await database.close();
    throw error;
  }
}
