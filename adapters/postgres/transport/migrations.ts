import type { Migrations } from '../database/database.js';
import { consumingRoutines } from './sql/consuming.js';
import { groupRoutines } from './sql/groups.js';
import { publishingRoutines } from './sql/publishing.js';
import { tables } from './sql/tables.js';

/** The transport's tables and functions. What a released step creates never changes: add a step. */
export const TRANSPORT_MIGRATIONS: Migrations = {
  part: 'transport',
  steps: [
    (schema) =>
      [tables, publishingRoutines, groupRoutines, consumingRoutines].flatMap((of) => of(schema)),
  ],
};
