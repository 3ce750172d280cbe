import { command, event } from 'millrace';
import { migrationSql, postgresOutbox } from 'millrace/postgres';
import pg from 'pg';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { postgres, startPgBouncer } from '../../scripts/brokers/postgres.js';
import { describeBroker, useServer } from '../support/brokers.js';
import { quiet, testService, textOf, unique, until } from '../support/helpers.js';
import { setUp, testOutbox } from './behaviour.js';

const Moved = event('moved', z.number());
const NO_POLLING = { outbox: { pollInterval: 3_600_000 } };

describeBroker(postgres, 'the outbox on PostgreSQL', (server) => {
  function openPool() {
    const pool = new pg.Pool({ connectionString: server.url });
    onTestFinished(() => pool.end());
    return pool;
  }

  testOutbox(() => server.url);

  test("hears of a commit on the user's own client, and skips no row that commits late", async () => {
    const pool = openPool();
    const { app, moved, commit } = await setUp(server.url, NO_POLLING);
    const tx = await pool.connect();
    await tx.query('BEGIN');
    await app.publish(Moved, 1, { tx });
    await commit(Moved, 2);
    await until(() => moved.length > 0);

    await tx.query('COMMIT');
    tx.release();

    await expect.poll(() => moved.map(textOf)).toEqual(['2', '1']);
  });

  test('with three relays, sends a backlog once and in order', async () => {
    const { transport, app, moved } = await setUp(server.url, { outbox: { relay: false } });
    const numbers = Array.from({ length: 2500 }, (_, n) => n);
    await app.transaction(async (tx) => {
      for (const n of numbers) await app.publish(Moved, n, { tx });
    });

    const relays = [1, 2, 3].map(() =>
      testService({ name: app.name, transport, database: server.url }),
    );
    await Promise.all(relays.map((relay) => relay.start()));

    await until(() => moved.length >= numbers.length);
    await quiet();
    expect(moved.map(textOf).map(Number)).toEqual(numbers);
  });

  test("uses the user's Pool and leaves it open, but takes no pool for a transaction", async () => {
    const pool = openPool();
    const { app, moved, commit } = await setUp(pool);
    await expect(app.publish(Moved, 1, { tx: pool })).rejects.toThrow(/a pool is in none/);

    await commit(Moved, 2);
    await app.stop();

    await expect.poll(() => moved.map(textOf)).toEqual(['2']);
    expect((await pool.query('SELECT 1 AS n')).rows).toEqual([{ n: 1 }]);
  });

  test('runs on tables that the printed SQL has made, in a schema of any name', async () => {
    const schema = unique('My "schema"');
    const open = () => postgresOutbox({ url: server.url, schema, migrate: false, logger: false });
    await expect(open()).rejects.toThrow(/outbox/);

    await openPool().query(migrationSql({ schema }));
    const { moved, commit } = await setUp(open);
    await commit(Moved, 1);

    await expect.poll(() => moved.map(textOf)).toEqual(['1']);
  });

  // PgBouncer is set up for a server of the tests' own.
  describe.runIf(server.isOwn)('through PgBouncer in transaction mode', () => {
    const pooler = useServer((dir) => startPgBouncer(dir, server.url));

    test('migrates, relays in order from two replicas, and applies a repeat once', async () => {
      const url = `${pooler.url}${pooler.url.includes('?') ? '&' : '?'}schema=pooled`;
      const options = { outbox: { pollInterval: 20 } };
      const { transport, app, insert, rows, moved } = await setUp(url, options);
      const Move = command('move', z.number(), { key: () => 'one' });
      const handler = async (n, ctx) => {
        await insert(ctx.tx, n);
        ctx.emit(Moved, n);
      };
      app.handle(Move, handler, { transactional: true });
      await app.start();
      await testService({ name: app.name, transport, database: url, ...options }).start();

      for (const n of [1, 2, 1, 3, 2, 4]) {
        await app.transaction((tx) => app.send(Move, n, { tx, id: `move-${n}` }));
      }

      await expect.poll(() => moved.map(textOf)).toEqual(['1', '2', '3', '4']);
      expect(await rows()).toEqual([1, 2, 3, 4]);
    });
  });
});
