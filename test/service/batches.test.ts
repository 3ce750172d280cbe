import { bytes, event, RetryAfterError } from 'millrace';
import { expect, test } from 'vitest';
import { z } from 'zod';
import {
  collect,
  gate,
  openTransport,
  quiet,
  testService,
  textOf,
  until,
} from '../support/helpers.js';

const Measured = event('measured', z.number());
const Stored = event('stored', z.number());
const NEVER = 3_600_000;

/** Starts a batch handler on a backlog, and records the data of each call. */
async function setUp(numbers, options, handler = () => {}, contract = Measured) {
  const transport = await openTransport();
  const app = testService({ transport, name: 'batches' });
  const batches = [];
  const record = (batch) => {
    batches.push(batch.map(({ data }) => data));
    return handler(batch, app);
  };
  app.onBatch(contract, record, options);
  for (const n of numbers) await app.publish(contract, n, { id: `m${n}` });
  await app.start();
  return { transport, app, batches };
}

test('cuts full batches at once, and the rest after the wait', async () => {
  const full = await setUp([1, 2, 3, 4, 5], { size: 2, wait: NEVER });
  await expect
    .poll(() => full.batches)
    .toEqual([
      [1, 2],
      [3, 4],
    ]);

  const startedAt = performance.now();
  const partial = await setUp([1, 2, 3], { size: 10, wait: 200 });
  await expect.poll(() => partial.batches).toEqual([[1, 2, 3]]);
  expect(performance.now() - startedAt).toBeGreaterThanOrEqual(200);
});

test('runs no more batches at once than its concurrency, even small ones', async () => {
  const release = gate();
  const { app, batches } = await setUp(
    [],
    { size: 10, wait: 0, concurrency: 2 },
    () => release.opened,
  );
  for (const n of [1, 2]) {
    await app.publish(Measured, n);
    await until(() => batches.length === n);
  }
  for (const n of [3, 4]) await app.publish(Measured, n);
  await quiet();
  expect(batches).toEqual([[1], [2]]);
  release.open();
  await expect.poll(() => batches).toEqual([[1], [2], [3, 4]]);
});

test('halves a batch that throws, and publishes each output once, in its own context', async () => {
  const { transport, batches } = await setUp(
    [1, 2, 3, 4],
    { size: 4, wait: NEVER, retry: false },
    (batch) => {
      for (const { data, ctx } of batch) ctx.emit(Stored, data);
      if (batch.some(({ data }) => data === 3)) throw new Error('No');
    },
  );
  const stored = await collect(transport, 'stored');

  await until(() => stored.length >= 3);
  await quiet();
  expect(batches).toEqual([[1, 2, 3, 4], [1, 2], [3, 4], [3], [4]]);
  expect(stored.map((each) => `${textOf(each)} ${each.metadata.causation_id}`).sort()).toEqual([
    '1 m1',
    '2 m2',
    '4 m4',
  ]);
});

test('retries the whole batch after a RetryAfterError, and a failed item alone', async () => {
  const { batches } = await setUp([1, 2], { size: 2, wait: 1000 }, (batch) => {
    if (batch[0].ctx.attempt === 1) throw new RetryAfterError(1);
    if (batch.length === 2) batch.find(({ data }) => data === 2).fail('not an Error');
  });
  // Retries with no key come back in no set order.
  await expect.poll(() => batches.map((batch) => batch.toSorted())).toEqual([[1, 2], [1, 2], [2]]);
});

test('keeps the order of a key, with one of its messages per batch', async () => {
  const Keyed = event('keyed', z.number(), { key: (n) => n % 2 });
  const { batches } = await setUp([0, 1, 2, 3], { size: 10, wait: 50 }, undefined, Keyed);
  await until(() => batches.flat().length === 4);
  for (const batch of batches) expect(new Set(batch.map((n) => n % 2)).size).toBe(batch.length);
  expect(batches.flat().filter((n) => n % 2 === 0)).toEqual([0, 2]);
});

test("gives what the handler publishes by itself no one message's context", async () => {
  const { transport } = await setUp([1, 2], { size: 2 }, (_, app) =>
    app.publish(Stored, 0, { id: 'sum' }),
  );
  const stored = await collect(transport, 'stored');
  expect({ ...(await until(() => stored[0])).metadata }).toEqual({
    name: 'stored',
    correlation_id: 'sum',
  });
});

test('on a stop, finishes the running batch and releases the one that is filling', async () => {
  const release = gate();
  const { transport, app, batches } = await setUp(
    [1, 2, 3, 4],
    { size: 3, wait: NEVER, concurrency: 2 },
    () => release.opened,
  );
  await until(() => batches.length === 1 && app.health().handlers[0].running === 4);
  const stopped = app.stop();
  await until(() => app.health().handlers[0].held === 3);
  release.open();
  await stopped;

  const left = [];
  const take = ({ message, attempt }) => left.push([message.id, attempt]);
  await transport.subscribe('measured', take, { group: 'batches.measured' });
  await quiet();
  expect([batches, left]).toEqual([[[1, 2, 3]], [['m4', 1]]]);
});

test('goes on after a batch that hangs past its timeout', async () => {
  const { batches } = await setUp(
    [1],
    { wait: 0, timeout: 50 },
    ([{ ctx }]) => ctx.attempt === 1 && gate().opened,
  );
  await expect.poll(() => batches.slice(0, 2)).toEqual([[1], [1]]);
});

test('refuses bad options', () => {
  const app = testService();
  expect(() => app.onBatch(Measured, () => {}, { size: 0 })).toThrow(/size must be/);
  expect(() => app.onBatch(Measured, () => {}, { wait: 50, timeout: 50 })).toThrow(
    /wait must be shorter/,
  );
  expect(() => app.onBatch(Measured)).toThrow(/must be a function/);
});

test('gives each half the data as it arrived, whatever the failed call did to it', async () => {
  const Priced = event('priced', z.object({ price: z.number() }));
  const app = testService({ retry: false });
  const stored = [];
  const store = (batch) => {
    for (const { data } of batch) data.price *= 100;
    if (batch.some(({ data }) => data.price < 0)) throw new Error('No');
    stored.push(...batch.map(({ data }) => data.price));
  };
  app.onBatch(Priced, store, { size: 2, wait: NEVER });
  await app.start();
  for (const price of [1, -1]) await app.publish(Priced, { price });
  await until(() => stored.length > 0);
  expect(stored).toEqual([100]);
});

test('keeps a failed item in its batch until the handler has ended', async () => {
  const release = gate();
  const failFirst = async ([{ ctx, fail }]) => {
    if (ctx.attempt > 1) return;
    fail(new Error('No'));
    await release.opened;
  };
  const { batches } = await setUp([1], { wait: 0 }, failFirst);
  await until(() => batches.length > 0);
  await quiet();
  expect(batches).toEqual([[1]]);
  release.open();
  await expect.poll(() => batches).toEqual([[1], [1]]);
});

test('gives the halves their bytes as they arrived', async () => {
  const app = testService();
  const Blob = event('blob', bytes());
  const stored = [];
  const store = (batch) => {
    if (batch.length === 1) return stored.push(...batch[0].data);
    for (const { data } of batch) data.fill(0);
    throw new Error('No');
  };
  app.onBatch(Blob, store, { size: 2, wait: NEVER });
  await app.start();
  for (const byte of [1, 2]) await app.publish(Blob, Uint8Array.of(byte));

  await expect.poll(() => stored, { timeout: 5000 }).toEqual([1, 2]);
});
