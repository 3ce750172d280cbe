import type { Logger } from '../../../src/core/logger.js';
import type { Database } from '../database/database.js';
import type { Bell } from './bell.js';
import type { Catalog } from './catalog.js';
import type { Settings } from './options.js';

/** What the parts of one transport have in common. */
export interface Shared {
  readonly database: Database;
  readonly catalog: Catalog;
  readonly bell: Bell;
  readonly settings: Settings;
  readonly logger: Logger;
}

/** A subscription, as polling and upkeep see it. */
export interface Reader {
  readonly topic: string;
  readonly groupId: string;
  /** Only in a temporary group. */
  readonly memberId: string | undefined;
  /** There may be new messages, or with `isDue` pending ones whose time has come. */
  wake(isDue: boolean): void;
  /** The last poll has failed, or with no error has worked. */
  report(error: Error | undefined): void;
}
