import { command } from 'millrace';
import { postgresOutbox } from 'millrace/postgres';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { useServer } from '../support/brokers.js';
import { testService } from '../support/helpers.js';
import { testOutbox } from './behaviour.js';

describe('the outbox on PGlite', () => {
  // Held open, so that each test's service finds the folder loaded.
  const database = useServer(async (dir) => {
    const url = `pglite:${dir}/data`;
    const store = await postgresOutbox({ url, logger: false });
    return { url, stop: () => store.close() };
  });
  testOutbox(() => database.url);

  test('shares its one connection with the transport', async () => {
    const Pay = command('pay', z.number(), { reply: z.string() });
    const Book = command('book', z.number());
    const app = testService({ transport: database.url, database: database.url });
    await app.transaction((tx) => tx.query('CREATE TABLE ledger (entry text)'));
    const write = (tx, entry) => tx.query('INSERT INTO ledger VALUES ($1)', [entry]);
    const read = async (tx) => (await tx.query('SELECT entry FROM ledger ORDER BY 1')).rows;
    const pay = async (n, ctx) => {
      await write(ctx.tx, `paid ${n}`);
      ctx.emit(Book, n);
      return `receipt ${n}`;
    };
    app.handle(Pay, pay, { transactional: true });
    app.handle(Book, (n, ctx) => write(ctx.tx, `booked ${n}`), { transactional: true });
    await app.start();

    const request = (n) => app.request(Pay, n, { id: `pay-${n}` });
    const replies = [...(await Promise.all([1, 2].map(request))), await request(1)];

    expect(replies).toEqual(['receipt 1', 'receipt 2', 'receipt 1']);
    await expect
      .poll(async () => (await app.transaction(read)).map(({ entry }) => entry))
      .toEqual(['booked 1', 'booked 2', 'paid 1', 'paid 2']);
  });
});
