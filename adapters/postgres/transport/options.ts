import type { TransportOptions } from '../../../src/core/adapter/transport.js';
import type { DatabaseOptions } from '../database/database.js';

/** Options of `connectPostgres`. They win over the same options in the URL. */
export interface PostgresOptions extends TransportOptions, DatabaseOptions {
  /** How long a silent consumer keeps its messages. 20 s by default. */
  readonly lease?: number;
  /** How long a message is kept, once every group has acked it. 24 hours from its publishing by default. */
  readonly retention?: number;
  /** How often to look for work that no notification has announced. 1 s by default. */
  readonly pollInterval?: number;
}

/** {@link PostgresOptions} with the defaults filled in. */
export type Settings = PostgresOptions &
  Required<Pick<PostgresOptions, 'timeout' | 'lease' | 'retention' | 'pollInterval'>>;
