import type { KeptMessage } from '../../../src/core/transport.js';
import { BATCH_BYTES, ROW_COLUMNS, type Row, readRow } from './rows.js';
import type { Shared } from './shared.js';

const PAGE = 100;

/** Goes through what a topic holds when it starts, a page at a time, with no lock. */
export async function* browse(
  { catalog, database: { schema } }: Shared,
  name: string,
): AsyncGenerator<KeptMessage> {
  const [topic] = await catalog.query<{ id: string; head: string }>(
    `SELECT id::text, head::text FROM ${schema}.topics WHERE name = $1 AND NOT is_transient`,
    [name],
  );
  if (!topic) return;
  const remove = async (seq: string): Promise<void> => {
    const text = `DELETE FROM ${schema}.messages WHERE topic_id = $1 AND seq = $2`;
    await catalog.query(text, [topic.id, seq]);
  };
  for (let last: string | undefined = '0'; last !== undefined; ) {
    const rows: Row[] = await catalog.query(
      `SELECT ${ROW_COLUMNS} FROM (
         SELECT *, sum(octet_length(payload)) OVER (ORDER BY seq) - octet_length(payload) AS bytes_before
         FROM ${schema}.messages
         WHERE topic_id = $1 AND seq > $2 AND seq <= $3 AND NOT is_for_one_group
         ORDER BY seq LIMIT ${PAGE}) page
       WHERE bytes_before < ${BATCH_BYTES} ORDER BY page.seq`,
      [topic.id, last, topic.head],
    );
    for (const row of rows) yield { message: readRow(row).message, remove: () => remove(row.seq) };
    last = rows.at(-1)?.seq;
  }
}
