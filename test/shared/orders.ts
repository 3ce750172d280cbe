import { expect, test } from 'vitest';
import { openTransport, poisonOf, textOf, unique, until } from '../support/helpers.js';
import { runScript } from '../support/processes.js';

/**
 * The orders example as separate processes, with one worker killed and the other restarted.
 * `addByHand(order)` may add one more with the broker's own tool.
 */
export function testOrdersExample({ url, orders, addByHand }) {
  test(`examples/orders handles ${orders} orders through a kill and a restart`, {
    timeout: 300_000,
  }, async () => {
    const env = { MILLRACE_URL: url(), PORT: '0' };
    const startWorker = () => runScript('examples/orders/worker.ts', { env });
    const workers = [startWorker(), startWorker()];
    const api = runScript('examples/orders/api.ts', { env });
    const [, address] = await api.printed(/^listening on (.+)$/);
    for (const worker of workers) await worker.printed(/^worker ready$/);
    const poisoned = await poisonOf(await openTransport(url()), { name: 'orders' });

    const post = async (path, body) => {
      const response = await fetch(address + path, { method: 'POST', body: JSON.stringify(body) });
      return [response.status, await response.json()];
    };
    const run = unique('o');
    const ids = Array.from({ length: orders }, (_, n) => `${run}-${n}`);
    let next = 0;
    const sendUpTo = (end) =>
      Promise.all(
        Array.from({ length: 32 }, async () => {
          while (next < end) {
            // Lamps are retried, so the workers always hold some orders when they are ended.
            const item = next % 20 === 0 ? 'lamp' : 'book';
            expect((await post('/orders', { id: ids[next++], item, cents: 100 }))[0]).toBe(202);
          }
        }),
      );

    const sending = sendUpTo(orders * 0.75);
    await Promise.race([sending, until(() => next >= orders / 2, 200_000)]);
    await workers[0].kill('SIGKILL');
    await sending;
    const restarting = workers[1].kill('SIGTERM').then((exit) => {
      expect(exit).toBe(0);
      workers.push(startWorker());
    });
    await Promise.all([sendUpTo(orders), restarting]);
    if (addByHand) {
      ids.push(`${run}-by-hand`);
      addByHand({ id: ids.at(-1), item: 'book', cents: 100 });
    }

    const missing = () => {
      const mailed = new Set(
        workers.flatMap(({ lines }) => lines).map((line) => /^mailed .* (\S+)$/.exec(line)?.[1]),
      );
      return ids.filter((id) => !mailed.has(id)).length;
    };
    await expect.poll(missing, { timeout: 150_000, interval: 250 }).toBe(0);

    expect(await post('/refunds', { id: 'o-1', cents: 5 })).toEqual([
      200,
      { receipt: 'refund-o-1' },
    ]);
    expect(await post('/refunds', { id: 'o-1', cents: 90_000 })).toMatchObject([
      409,
      { code: 'OVER_LIMIT' },
    ]);
    const unicorn = { id: `${run}-unicorn`, item: 'unicorn', cents: 1 };
    await post('/orders', unicorn);
    await expect
      .poll(() => poisoned.map(textOf).filter((text) => text.includes(run)))
      .toEqual([JSON.stringify(unicorn)]);
    expect(await Promise.all([api.kill('SIGTERM'), workers[2].kill('SIGTERM')])).toEqual([0, 0]);
  });
}
