import { command, event, UnprocessableError } from 'millrace';
import { deduplicate } from 'millrace/middleware';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { quiet, testService, textOf, unique, until } from '../support/helpers.js';

/** Waits until every message in hand is done with and so many are poisoned, and gives the entries. */
async function poisoned(app, count) {
  let entries = [];
  await until(async () => {
    if (app.health().handlers.some(({ held }) => held > 0)) return false;
    entries = await app.poison.list();
    return entries.length >= count;
  }, 90_000);
  return entries;
}

/** `app.poison` and batches, alike on every transport. */
export function describePoison({ url, capabilities }) {
  const service = (options = {}) => testService({ transport: url(), ...options });

  describe('app.poison', () => {
    test('lists in pages without removing, and discards', async () => {
      const Work = command(unique('work'), z.number());
      const app = service({ retry: { attempts: 2, minDelay: 1 } });
      app.handle(Work, (n) => Promise.reject(new Error(`No ${n},\nżółw`)), { name: 'worker' });
      expect(await app.poison.list()).toEqual([]);
      await app.start();
      for (const n of [0, 1, 2, 3, 4])
        await app.send(Work, n, { id: `m${n}`, metadata: { a: 'b' } });

      const all = await poisoned(app, 5);
      const { message, ...entry } = all.find((each) => each.message.id === 'm3');
      expect(entry).toEqual({
        id: expect.any(String),
        topic: Work.topic,
        handler: 'worker',
        group: Work.name,
        reason: 'No 3,\nżółw',
        attempts: 2,
        poisonedAt: expect.any(Date),
      });
      expect([textOf(message), { ...message.metadata }]).toEqual([
        '3',
        { a: 'b', name: Work.name, correlation_id: 'm3' },
      ]);

      const { poison } = service({ name: app.name });
      const ids = all.map(({ id }) => id);
      const page = async (options) => (await poison.list(options)).map(({ id }) => id);
      expect(await page({ limit: 2 })).toEqual(ids.slice(0, 2));
      expect(await poison.discard([ids[1], ids[3], 'unknown'])).toEqual([ids[1], ids[3]]);
      expect(await page({ limit: 2, after: ids[1] })).toEqual([ids[2], ids[4]]);
      expect((await app.poison.list()).map(({ id }) => id)).toEqual([ids[0], ids[2], ids[4]]);
    });

    test('requeues with fresh attempts, past deduplication, as often as it fails', async () => {
      const Work = command(unique('work'), z.string(), { key: () => 'k' });
      const app = service({ retry: { attempts: 2, minDelay: 1 }, middleware: [deduplicate()] });
      const calls = [];
      let isBroken = true;
      app.handle(Work, (text, ctx) => {
        calls.push(`${text} ${ctx.attempt}`);
        if (isBroken && text === 'first') throw new Error('Broken');
      });
      await app.start();
      await app.send(Work, 'first', { id: 'same' });
      const [once] = await poisoned(app, 1);
      expect(await app.poison.requeue([once.id])).toEqual([once.id]);
      const [twice] = await poisoned(app, 1);
      // Its twin succeeds, so deduplication now knows the id.
      await app.send(Work, 'twin', { id: 'same' });
      await until(() => calls.includes('twin 1'));
      isBroken = false;

      await app.poison.requeue(twice.id);

      await until(() => calls.length >= 6);
      expect(calls).toEqual(['first 1', 'first 2', 'first 1', 'first 2', 'twin 1', 'first 1']);
      expect(await app.poison.list()).toEqual([]);
    });

    test.runIf(capabilities.groups)(
      'keeps an entry per handler, and requeues to that one alone',
      async () => {
        const Placed = event(unique('placed'), z.number());
        const app = service();
        const calls = [];
        for (const name of ['bill', 'mail', 'log']) {
          const handler = () => {
            const isFirst = !calls.includes(name);
            calls.push(name);
            if (isFirst && name !== 'log') throw new UnprocessableError();
          };
          app.on(Placed, handler, { name });
        }
        await app.start();
        await app.publish(Placed, 1);
        const entries = await poisoned(app, 2);
        expect(entries.map(({ handler }) => handler).sort()).toEqual(['bill', 'mail']);

        await service({ name: app.name }).poison.requeue([
          entries.find((each) => each.handler === 'mail').id,
        ]);

        await until(() => calls.length >= 4);
        await quiet(500);
        expect(calls.sort()).toEqual(['bill', 'log', 'mail', 'mail']);
        expect((await app.poison.list()).map(({ handler }) => handler)).toEqual(['bill']);
      },
    );
  });

  test('in a batch, one bad message fails alone', async () => {
    const Measured = event(unique('measured'), z.number());
    const app = service({ retry: { attempts: 2, minDelay: 1 } });
    const [stored, sizes] = [[], []];
    const store = (batch) => {
      sizes.push(batch.length);
      if (batch.some(({ data }) => data === 13)) throw new Error('Unlucky');
      for (const { data, fail } of batch) {
        if (data === 7) fail(new UnprocessableError('Odd one out'));
        else stored.push(data);
      }
    };
    app.onBatch(Measured, store, { size: 10, wait: 300 });
    await app.provision();
    const numbers = Array.from({ length: 35 }, (_, n) => n);
    await Promise.all(numbers.map((n) => app.publish(Measured, n)));
    await app.start();

    await until(() => stored.length >= 33);
    const entries = await poisoned(app, 2);
    expect(entries.map(({ message, reason }) => `${textOf(message)} ${reason}`).sort()).toEqual([
      '13 Unlucky',
      '7 Odd one out',
    ]);
    expect(stored.sort((a, b) => a - b)).toEqual(numbers.filter((n) => n !== 7 && n !== 13));
    expect(Math.max(...sizes)).toBeGreaterThan(1);
    expect(Math.max(...sizes)).toBeLessThanOrEqual(10);
  });
}
