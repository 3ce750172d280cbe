import { randomBytes } from 'node:crypto';
import {
  bytes,
  ConfigError,
  command,
  event,
  RejectedError,
  TransportError,
  ValidationError,
} from 'millrace';
import { expect, test, vi } from 'vitest';
import { z } from 'zod';
import {
  collect,
  gate,
  openTransport,
  quiet,
  testService,
  textOf,
  unique,
  until,
} from '../support/helpers.js';

const Moved = event('moved', z.number(), { key: (n) => n % 3 });
const Other = event('other', z.number());
const Charge = command('charge', z.number(), { reply: z.number() });

/** A service on a transport of its own, with a table of its own. */
export async function setUp(database, options = {}) {
  const transport = await openTransport();
  const app = testService({ transport, database, ...options });
  const table = unique('t').replace('-', '_');
  await app.transaction((tx) => tx.query(`CREATE TABLE ${table} (n int)`));
  const insert = (tx, n) => tx.query(`INSERT INTO ${table} VALUES ($1)`, [n]);
  const rows = () =>
    app.transaction(async (tx) =>
      (await tx.query(`SELECT n FROM ${table} ORDER BY n`)).rows.map(({ n }) => n),
    );
  const moved = await collect(transport, 'moved');
  const commit = (contract, n, more) =>
    app.transaction((tx) => app.publish(contract, n, { tx, ...more }));
  return { transport, app, insert, rows, moved, commit };
}

/** What the outbox and inbox do alike on a server and embedded. */
export function testOutbox(url) {
  test('publishes what commits, unchanged, and nothing that rolls back', async () => {
    const { app, insert, rows, moved } = await setUp(url());
    const metadata = JSON.parse('{"__proto__":"\\u0000","note":"\'; -- ż\\n"}');
    const write = (n, fails) =>
      app.transaction(async (tx) => {
        await insert(tx, n);
        await app.publish(Moved, n, { tx, id: `\0${n}`, metadata });
        if (fails) throw new Error('No');
      });

    await expect(write(1, true)).rejects.toThrow('No');
    await write(2, false);

    await expect.poll(() => moved.map(({ id }) => id)).toEqual(['\u00002']);
    expect(Object.entries(moved[0].metadata)).toEqual(
      expect.arrayContaining(Object.entries(metadata)),
    );
    expect(await rows()).toEqual([2]);
  });

  test('carries a large binary payload, and several outputs in order', async () => {
    const { transport, app, moved, commit } = await setUp(url());
    const Blob = event('blob', bytes());
    const blob = randomBytes(8 * 2 ** 20);
    const blobs = await collect(transport, 'blob');
    const emitThree = (_, ctx) => [1, 2, 3].map((n) => ctx.emit(Moved, n));
    app.on(Blob, emitThree, { transactional: true });
    await app.start();

    await commit(Blob, blob);

    await expect.poll(() => moved.map(textOf)).toEqual(['1', '2', '3']);
    expect(blob.equals((await until(() => blobs[0])).payload)).toBe(true);
  });

  test('keeps a delay, and creates the group of a command', async () => {
    const { transport, app, moved, commit } = await setUp(url());
    const due = Date.now() + 400;
    await commit(Moved, 1, { at: new Date(due) });
    await until(() => moved.length > 0);
    expect(Date.now()).toBeGreaterThanOrEqual(due);

    await app.transaction((tx) => app.send(Charge, 5, { tx }));
    const charges = await collect(transport, 'charge');
    await until(() => charges.length > 0);
    await transport.resetGroup('charge', 'charge', 'oldest');
  });

  test('applies a repeated request once, and gives it the same reply', async () => {
    const { app, insert, rows, moved } = await setUp(url());
    const handler = vi.fn(async (n, ctx) => {
      await insert(ctx.tx, n);
      ctx.emit(Moved, n);
      if (ctx.attempt === 1) throw new Error('After the write');
      return Math.random();
    });
    app.handle(Charge, handler, { transactional: true });
    await app.start();
    const options = { id: 'repeated', metadata: { request_id: 'r-1' } };

    const replies = await Promise.all([1, 2, 3].map(() => app.request(Charge, 7, options)));
    const calls = handler.mock.calls.length;
    replies.push(await app.request(Charge, 7, options));

    await until(() => moved.length > 0);
    await quiet();
    expect([new Set(replies).size, await rows(), handler.mock.calls.length]).toEqual([
      1,
      [7],
      calls,
    ]);
    expect(moved.map(({ metadata }) => [metadata.causation_id, metadata.request_id])).toEqual([
      ['repeated', 'r-1'],
    ]);
  });

  test('undoes the writes of a rejection, and repeats the rejection', async () => {
    const { app, insert, rows } = await setUp(url());
    const handler = vi.fn(async (n, ctx) => {
      await insert(ctx.tx, n);
      throw new RejectedError('NO_FUNDS', 'Too much');
    });
    app.handle(Charge, handler, { transactional: true });
    await app.start();

    for (const _ of [1, 2]) {
      await expect(app.request(Charge, 1, { id: 'refused' })).rejects.toMatchObject({
        code: 'NO_FUNDS',
        message: 'Too much',
      });
    }
    expect([await rows(), handler.mock.calls.length]).toEqual([[], 1]);
  });

  test('rolls back an attempt that hangs or swallows a failed statement', async () => {
    const { app, insert, rows } = await setUp(url());
    const late = gate();
    let lateWrite;
    const handler = async (_, ctx) => {
      await insert(ctx.tx, ctx.attempt);
      if (ctx.attempt === 1) {
        lateWrite = late.opened.then(() => insert(ctx.tx, 100));
        await lateWrite;
      }
      if (ctx.attempt === 2) await ctx.tx.query('SELECT 1 / 0').catch(() => {});
    };
    app.on(Other, handler, { transactional: true, timeout: 1500 });
    await app.start();
    await app.publish(Other, 0);

    const [attempt] = await until(async () => (await rows()).length > 0 && rows());
    late.open();
    await expect(lateWrite).rejects.toThrow();
    expect(attempt).toBeGreaterThanOrEqual(3);
    expect(await rows()).toEqual([attempt]);
  });

  test('with the broker away, commits go on, health says so, and the backlog drains in order', async () => {
    let isAway = true;
    const outage =
      (next) =>
      (...args) =>
        isAway ? Promise.reject(new TransportError('BROKER_UNREACHABLE', 'Away')) : next(...args);
    const { app, moved, commit } = await setUp(url(), { publishMiddleware: [outage] });
    await app.start();
    const numbers = Array.from({ length: 40 }, (_, n) => n);
    for (const n of numbers) await commit(Moved, n);

    await expect
      .poll(() => app.health())
      .toMatchObject({ status: 'degraded', outbox: { backlog: 40, parked: 0, error: 'Away' } });
    expect(app.health().outbox.age).toBeGreaterThan(0);
    isAway = false;

    await expect.poll(() => moved.map(textOf).map(Number)).toEqual(numbers);
    await expect
      .poll(() => app.health())
      .toMatchObject({ status: 'up', outbox: { backlog: 0, age: 0 } });
  });

  test('parks an entry that can never be sent, past which the others go, until it is retried', async () => {
    let isPicky = true;
    const picky = (next) => (topic, messages, options) =>
      isPicky && messages.some((each) => /[13]/.test(textOf(each)))
        ? Promise.reject(new ValidationError('Too\0odd'))
        : next(topic, messages, options);
    const { app, moved } = await setUp(url(), { publishMiddleware: [picky] });
    await app.transaction(async (tx) => {
      for (const n of [0, 1, 2, 3, 4]) await app.publish(Moved, n, { tx });
    });

    await expect.poll(() => moved.map(textOf)).toEqual(['0', '2', '4']);
    const [one, three] = await app.parked.list();
    expect([one.topic, one.reason, textOf(one.message)]).toEqual(['moved', 'Too\uFFFDodd', '1']);
    expect(await app.parked.list({ after: one.id })).toMatchObject([{ id: three.id }]);
    isPicky = false;
    expect(await app.parked.discard([one.id, 'unknown'])).toEqual([one.id]);
    expect(await app.parked.retry(three.id)).toEqual([three.id]);

    await expect.poll(() => moved.map(textOf)).toEqual(['0', '2', '4', '3']);
    expect(await app.parked.list()).toEqual([]);
  });

  test('lets no refused topic hold up another', async () => {
    const denied =
      (next) =>
      (topic, ...rest) =>
        topic === 'other'
          ? Promise.reject(new TransportError('BROKER_REFUSED', 'Denied'))
          : next(topic, ...rest);
    const { moved, commit } = await setUp(url(), { publishMiddleware: [denied] });
    await commit(Other, 1);
    await commit(Moved, 2);
    await expect.poll(() => moved.map(textOf)).toEqual(['2']);
  });

  test('leaves the relaying to another process on request', async () => {
    const { transport, app, moved, commit } = await setUp(url(), { outbox: { relay: false } });
    await commit(Moved, 1);
    await testService({ transport, database: url() }).start();
    await quiet(300);
    expect(moved).toEqual([]);

    await testService({ name: app.name, transport, database: url() }).start();
    await expect.poll(() => moved.map(textOf)).toEqual(['1']);
  });

  test('forgets a handled message after inboxRetention', async () => {
    const { app } = await setUp(url(), { outbox: { inboxRetention: 100, pollInterval: 20 } });
    let calls = 0;
    app.handle(Charge, () => ++calls, { transactional: true });
    await app.start();
    await expect.poll(() => app.request(Charge, 1, { id: 'forgotten' })).toBeGreaterThan(1);
  });

  test('keeps one message per tick for a transport that cannot', async () => {
    const { transport, app, moved } = await setUp(url());
    transport.capabilities = { ...transport.capabilities, deduplicates: false };
    const replicas = [app, testService({ name: app.name, transport, database: url() })];
    for (const each of replicas) each.schedule(Moved, (tick) => tick.getTime(), { every: 50 });
    await Promise.all(replicas.map((each) => each.start()));

    await until(() => moved.length >= 8);
    const ticks = moved.map(textOf);
    expect(new Set(ticks).size).toBe(ticks.length);
  });

  test('refuses what cannot be transactional', async () => {
    const { app } = await setUp(url());
    const options = { transactional: true };
    expect(() => testService().on(Other, () => {}, options)).toThrow(/needs a database/);
    expect(() => app.on(Other, () => {}, { ...options, group: false })).toThrow(/needs a group/);
    expect(() => app.onBatch(Other, () => {}, options)).toThrow(/not an option/);
    const bare = testService({ database: url(), middleware: false });
    expect(() => bare.on(Other, () => {}, options)).toThrow(/leaves the default outbox out/);
    await expect(testService().transaction(() => {})).rejects.toThrow(ConfigError);
    expect(() => testService({ database: 'mysql://a:secret@b' })).toThrow(
      /must start with postgres/,
    );

    app.handle(Charge, (_, ctx) => ctx.tx, { retry: false });
    await app.start();
    await expect(app.request(Charge, 1)).rejects.toThrow(/needs the handler option transactional/);
  });
}
