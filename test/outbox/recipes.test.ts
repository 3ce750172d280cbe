import { type SQL, sql } from 'drizzle-orm';
import { drizzle, type NodePgClient } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import { CompiledQuery, Kysely, PostgresDialect, type PostgresPoolClient } from 'kysely';
import { event, type Queryable, type Transaction } from 'millrace';
import pg from 'pg';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { postgres } from '../../scripts/brokers/postgres.js';
import { describeBroker } from '../support/brokers.js';
import { collect, openTransport, testService, textOf, unique } from '../support/helpers.js';

// The four recipes.

function fromKysely(trx: Pick<Kysely<unknown>, 'executeQuery'>): Queryable {
  return { query: (text, values) => trx.executeQuery(CompiledQuery.raw(text, values)) };
}

function kyselyOver<DB>(tx: Transaction): Kysely<DB> {
  const client = { query: tx.query, release() {} } as unknown as PostgresPoolClient;
  const pool = { connect: async () => client, end: async () => {} };
  return new Kysely<DB>({ dialect: new PostgresDialect({ pool }) });
}

function fromDrizzle(trx: { execute(query: SQL): Promise<{ rows: unknown[] }> }): Queryable {
  return {
    query(text, values = []) {
      // Drizzle numbers parameters itself, so each $n is handed over as a value.
      const parts = text
        .split(/\$(\d+)/)
        .map((part, n) => (n % 2 ? sql.param(values[Number(part) - 1]) : sql.raw(part)));
      return trx.execute(sql.join(parts));
    },
  };
}

function drizzleOver(tx: Transaction) {
  return drizzle({ client: tx as unknown as NodePgClient });
}

const Placed = event('placed', z.number());
const Ordered = event('ordered', z.number());

/** Each library's way to open a transaction, to wrap `ctx.tx`, and to insert a row and read it back. */
const libraries = {
  Kysely: (pool, table) => ({
    transaction: (work) =>
      new Kysely({ dialect: new PostgresDialect({ pool }) })
        .transaction()
        .execute((trx) => work(trx, fromKysely(trx))),
    over: kyselyOver,
    insert: (db, n) => db.insertInto(table).values({ n }).returningAll().execute(),
  }),
  Drizzle: (pool, table) => ({
    transaction: (work) =>
      drizzle({ client: pool }).transaction((trx) => work(trx, fromDrizzle(trx))),
    over: drizzleOver,
    insert: (db, n) =>
      db
        .insert(pgTable(table, { n: integer() }))
        .values({ n })
        .returning(),
  }),
};

describeBroker(postgres, 'outbox recipes', (server) => {
  describe.each(Object.keys(libraries))('%s', (name) => {
    async function setUp() {
      const pool = new pg.Pool({ connectionString: server.url });
      onTestFinished(() => pool.end());
      const table = unique('t').replace('-', '_');
      await pool.query(`CREATE TABLE ${table} (n int)`);
      const rows = async () => (await pool.query(`SELECT n FROM ${table}`)).rows;
      const transport = await openTransport();
      const app = testService({ transport, database: pool });
      const placed = await collect(transport, 'placed');
      return { app, rows, placed, ...libraries[name](pool, table) };
    }

    test('a row and its event commit or roll back with its transaction', async () => {
      const { app, rows, placed, transaction, insert } = await setUp();
      await app.start();
      const metadata = { note: "$1 '; --" };
      const place = (n, fails) =>
        transaction(async (trx, tx) => {
          await insert(trx, n);
          await app.publish(Placed, n, { tx, metadata });
          if (fails) throw new Error('No');
        });

      await expect(place(1, true)).rejects.toThrow('No');
      await place(2, false);

      await expect.poll(() => placed.map(textOf)).toEqual(['2']);
      expect(placed[0].metadata).toMatchObject(metadata);
      expect(await rows()).toEqual([{ n: 2 }]);
    });

    test("over ctx.tx, its writes commit or roll back with the handler's attempt", async () => {
      const { app, rows, placed, over, insert } = await setUp();
      const returned = [];
      const handler = async (_, ctx) => {
        returned.push(...(await insert(over(ctx.tx), ctx.attempt)));
        ctx.emit(Placed, ctx.attempt);
        if (ctx.attempt === 1) throw new Error('After the write');
      };
      app.on(Ordered, handler, { transactional: true });
      await app.start();

      await app.publish(Ordered, 0);

      await expect.poll(() => placed.map(textOf)).toEqual(['2']);
      expect(returned).toEqual([{ n: 1 }, { n: 2 }]);
      expect(await rows()).toEqual([{ n: 2 }]);
    });
  });
});
