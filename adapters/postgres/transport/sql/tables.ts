/**
 * A topic is a log, and a group is a place in it plus the messages that it has taken and not acked.
 * Writers take their numbers from the topic's row and hold its lock until they commit. So all up to
 * `head` is visible, no row can turn up behind a reader, and no other transaction matters.
 *
 * Locks are taken in the order topic, group, pending. The busy tables have no foreign keys: the
 * functions delete their rows under those locks.
 */
export function tables(schema: string): string[] {
  return [
    `CREATE TABLE ${schema}.topics (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  name text NOT NULL,
  is_transient boolean NOT NULL,
  is_kept boolean NOT NULL DEFAULT false,
  head bigint NOT NULL DEFAULT 0,
  UNIQUE (name, is_transient)
) WITH (fillfactor = 20)`,
    `CREATE TABLE ${schema}.messages (
  topic_id bigint NOT NULL,
  seq bigint NOT NULL,
  published_at timestamptz NOT NULL,
  is_for_one_group boolean NOT NULL DEFAULT false,
  message_id text NOT NULL,
  metadata text NOT NULL,
  payload bytea NOT NULL,
  PRIMARY KEY (topic_id, seq)
)`,
    `CREATE TABLE ${schema}.groups (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  topic_id bigint NOT NULL REFERENCES ${schema}.topics ON DELETE CASCADE,
  name text,
  is_temporary boolean NOT NULL,
  last_seq bigint NOT NULL,
  UNIQUE (topic_id, name)
) WITH (fillfactor = 20)`,
    `CREATE TABLE ${schema}.members (
  id uuid PRIMARY KEY,
  group_id uuid NOT NULL REFERENCES ${schema}.groups ON DELETE CASCADE,
  expires_at timestamptz NOT NULL
)`,
    `CREATE INDEX members_group ON ${schema}.members (group_id)`,
    `CREATE TABLE ${schema}.pending (
  group_id uuid NOT NULL,
  seq bigint NOT NULL,
  due_at timestamptz NOT NULL,
  holder uuid,
  attempt bigint NOT NULL,
  PRIMARY KEY (group_id, seq)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000)`,
    // Every row meets the condition: it keeps look-ups by seq from choosing this index.
    `CREATE INDEX pending_due ON ${schema}.pending (group_id, due_at, seq) WHERE attempt > 0`,
    `CREATE TABLE ${schema}.delayed (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  topic_id bigint NOT NULL,
  due_at timestamptz NOT NULL,
  message_id text NOT NULL,
  metadata text NOT NULL,
  payload bytea NOT NULL
)`,
    `CREATE INDEX delayed_due ON ${schema}.delayed (topic_id, due_at, id)`,
    `CREATE TABLE ${schema}.unique_ids (
  topic_id bigint NOT NULL,
  digest bytea NOT NULL,
  expires_at timestamptz NOT NULL,
  PRIMARY KEY (topic_id, digest)
)`,
    `CREATE INDEX unique_ids_expiry ON ${schema}.unique_ids (expires_at)`,
  ];
}
