import type { Migrations } from '../database/database.js';

/** The outbox and the inbox. `head` is JSON text, since `jsonb` refuses NUL. */
export const OUTBOX_MIGRATIONS: Migrations = {
  part: 'outbox',
  steps: [
    (schema) => [
      `CREATE TABLE ${schema}.outbox (
        id bigint GENERATED ALWAYS AS IDENTITY,
        service text NOT NULL,
        topic text NOT NULL,
        command_group text,
        head text NOT NULL,
        payload bytea NOT NULL,
        created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
        due_at timestamptz,
        parked_reason text,
        PRIMARY KEY (service, id)
      ) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 20000)`,
      `CREATE TABLE ${schema}.inbox (
        key uuid PRIMARY KEY,
        service text NOT NULL,
        handled_at timestamptz NOT NULL DEFAULT clock_timestamp(),
        outcome text
      )`,
      `CREATE INDEX inbox_by_age ON ${schema}.inbox (service, handled_at)`,
    ],
  ],
};
