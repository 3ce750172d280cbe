import { ignore } from '../../../src/core/time.js';
import type { Pglite } from './instances.js';
import type { Turns } from './turns.js';

const INTERVAL = 5000;

/** The tables that are due, by the thresholds that autovacuum has on a server. */
const DUE = `
  SELECT format('VACUUM (ANALYZE) %I.%I', schemaname, relname) AS statement
  FROM pg_stat_all_tables JOIN (SELECT oid AS relid, reltuples, relkind FROM pg_class) c USING (relid)
  WHERE relkind = 'r' AND (
    n_dead_tup > 50 + 0.2 * reltuples
    OR (n_mod_since_analyze > 50 + 0.1 * reltuples AND schemaname <> 'pg_catalog'))`;

/**
 * Does the work of the background processes that PGlite lacks. Without it, a queue keeps the space
 * of every row that it ever held, and gets slower with each. Gives its cancel.
 */
export function startUpkeep(pglite: Pglite, turns: Turns): () => void {
  const stopped = new AbortController();
  /** Takes a turn for each statement, so that other callers get in between. */
  async function run(text: string): Promise<unknown[]> {
    if (stopped.signal.aborted || !(await turns.take(Number.MAX_SAFE_INTEGER, stopped.signal))) {
      return [];
    }
    return (await pglite.query(text).finally(() => turns.pass())).rows;
  }
  async function round(): Promise<void> {
    await run('SELECT pg_stat_force_next_flush()');
    const due = (await run(DUE)) as { statement: string }[];
    // A table may have been dropped meanwhile.
    for (const { statement } of due) await run(statement).catch(ignore);
    // Bounds the log that is replayed after a kill.
    if (due.length > 0) await run('CHECKPOINT');
  }
  const timer = setTimeout(async () => {
    // What fails here, such as a full disk, fails the callers' statements too, and they report it.
    await round().catch(ignore);
    if (!stopped.signal.aborted) timer.refresh();
  }, INTERVAL).unref();
  return () => {
    stopped.abort();
    clearTimeout(timer);
  };
}
