import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { RejectedError, RetryAfterError } from 'millrace';
import { describe, expect, test } from 'vitest';
import { gate, quiet, textOf, until } from '../support/helpers.js';
import { fail, keyed, quickRetry, range, rig } from './rig.js';

describe('dispatch', () => {
  test.each([
    [undefined, 16],
    [3, 3],
  ])('concurrency %s runs %i at once and holds four times that', async (concurrency, limit) => {
    const { run, send, router, acked } = await rig();
    const { open, opened } = gate();
    await run(() => opened, { concurrency });
    await send(...range(200));
    await until(() => router.health().handlers[0].held >= limit * 4);
    await quiet(30);
    expect(router.health().handlers[0]).toMatchObject({ running: limit, held: limit * 4 });
    open();
    await acked(200);
  });

  test.each([
    [undefined, 1024],
    [10, 10],
  ])('behind a stuck key, prefetch %s holds %i', async (prefetch, bound) => {
    const { run, send, router } = await rig();
    const { open, opened } = gate();
    await run(() => opened, { prefetch });
    await send(...range(1500).map((n) => keyed(`${n}`, 'hot')));
    await until(() => router.health().handlers[0].held >= bound);
    await quiet(30);
    expect(router.health().handlers[0]).toMatchObject({ running: 1, held: bound });
    open();
  });

  test('keeps the order of a key through retries while other keys go on', async () => {
    const { run, send, acked, ids } = await rig();
    await run(({ id }) => (id === 'a1' && ids('ack').length < 2 ? fail() : undefined), {
      concurrency: 1,
      middleware: [quickRetry(Infinity)],
    });
    await send(keyed('a1', 'a'), keyed('a2', 'a'), keyed('b1', 'b'), keyed('b2', 'b'));
    await acked(4);
    expect(ids('ack')).toEqual(['b1', 'b2', 'a1', 'a2']);
  });

  test('a long wait takes no slot: keyed it stays, unkeyed it goes to the broker', async () => {
    const { run, send, acked, settled, router } = await rig();
    const handler = ({ id }) => {
      if (id !== 'fine') throw new RetryAfterError(60_000);
    };
    await run(handler, { concurrency: 1 });
    await send(keyed('stays', 'k'), 'leaves', 'fine');
    await acked(1);
    expect(settled).toEqual([
      { how: 'retry', id: 'leaves', args: [60_000, 2] },
      { how: 'ack', id: 'fine', args: [] },
    ]);
    expect(router.health().handlers[0]).toMatchObject({ running: 0, held: 1 });
  });

  test('a message that waits twice at once gives up one slot', async () => {
    const { run, send, router } = await rig();
    const { open, opened } = gate();
    const both = (next) => async (message, ctx) => {
      await Promise.all(range(message.id === 'waits' ? 2 : 1).map(() => next(message, ctx)));
    };
    const started = [];
    const handler = ({ id }) => {
      if (id === 'waits') throw new RetryAfterError(60_000);
      started.push(id);
      return opened;
    };
    await run(handler, { concurrency: 1, middleware: [both, quickRetry()] });
    await send(keyed('waits', 'k'), 'a', 'b');
    await until(() => started.length > 0);
    await quiet(30);
    expect(started).toEqual(['a']);
    open();
    await router.stop();
    await expect.poll(() => router.health().handlers[0]).toMatchObject({ running: 0, held: 0 });
  });

  test('a key function orders across topics, and one that throws loses nothing', async () => {
    const { run, send, transport, acked, ids } = await rig();
    const { open, opened } = gate();
    const key = ({ id }) => (id === 'odd' ? fail() : 'same');
    await run(({ id }) => (id === 'first' ? opened : undefined), { topic: ['in', 'more'], key });
    await send('first', 'odd');
    await acked(1);
    await transport.publish('more', keyed('second', 'other'));
    await quiet(30);
    open();
    await acked(3);
    expect(ids('ack')).toEqual(['odd', 'first', 'second']);
  });

  test('anything thrown is the failure of that message alone', async () => {
    const { run, send, acked, poison, poisoned } = await rig();
    const revoked = Proxy.revocable({}, {});
    revoked.revoke();
    const unreadable = Object.defineProperty(new Error(), 'message', { get: fail });
    const values = [undefined, null, 'text', 1n, Symbol('s'), revoked.proxy, unreadable];
    const handler = ({ id }) => {
      if (id !== 'fine') throw values[id];
    };
    await run(handler, { middleware: [poison, quickRetry(2)] });
    await send(...range(values.length), 'fine');
    await acked(values.length + 1);
    await expect.poll(() => poisoned.map(textOf).sort()).toEqual(Object.keys(values));
  });

  test('with no middleware a failure is retried from the original, a rejection acked', async () => {
    const { run, send, acked } = await rig();
    const seen = [];
    await run((message, { attempt }) => {
      seen.push([textOf(message), attempt]);
      message.payload.fill(0);
      throw attempt === 1 ? new Error('boom') : new RejectedError('NO');
    });
    await send('m');
    await acked(1);
    expect(seen).toEqual([
      ['m', 1],
      ['m', 2],
    ]);
  });

  test('any schedule keeps the limit and the key order, and handles each once', async () => {
    const plan = fc.record({
      key: fc.constantFrom('', 'a', 'b', 'c'),
      failures: fc.nat(2),
      turns: fc.nat(4),
    });
    const plans = fc.array(plan, { maxLength: 30, size: 'max' });
    const small = fc.integer({ min: 1, max: 5 });
    const property = fc.asyncProperty(plans, small, fc.option(small), async (all, limit, held) => {
      const { run, send, acked, router, ids } = await rig();
      const calls = [];
      let running = 0;
      let peak = 0;
      const handler = async ({ id }, { attempt }) => {
        calls.push(Number(id));
        peak = Math.max(peak, ++running);
        for (const _ of range(all[id].turns)) await setImmediate();
        running--;
        if (attempt <= all[id].failures) fail();
      };
      const middleware = [quickRetry()];
      await run(handler, { concurrency: limit, prefetch: held ?? undefined, middleware });
      await send(...all.map(({ key }, n) => keyed(`${n}`, key)));
      await acked(all.length);
      await router.stop();

      const expected = all.flatMap(({ failures }, n) => range(failures + 1).map(() => n));
      expect(peak).toBeLessThanOrEqual(limit);
      expect(ids('ack')).toHaveLength(all.length);
      expect(calls.toSorted((a, b) => a - b)).toEqual(expected);
      for (const key of 'abc') {
        const hasKey = (n) => all[n].key === key;
        expect(calls.filter(hasKey)).toEqual(expected.filter(hasKey));
      }
    });
    await fc.assert(property, { numRuns: 50 });
  });
});
