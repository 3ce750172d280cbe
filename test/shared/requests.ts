import { command, createMessage, json, query, RejectedError } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { drain, gate, testService, unique, until } from '../support/helpers.js';
import { runScript } from '../support/processes.js';

/** Requests and replies, alike on every transport. */
export function describeRequests({ url, capabilities }) {
  const service = (options = {}) => testService({ transport: url(), ...options });

  describe('requests', () => {
    test.runIf(capabilities.durable)(
      '1,000 at once from two processes each get their own reply',
      async () => {
        const Double = command(unique('double'), z.number(), { reply: z.number() });
        const worker = service();
        worker.handle(Double, (n) => n * 2, { concurrency: 64 });
        await worker.start();
        const callers = [0, 500].map((first) =>
          runScript('test/fixtures/caller.ts', { args: [url(), Double.name, `${first}`, '500'] }),
        );
        for (const caller of callers) await caller.printed(/^ready$/);

        expect(await Promise.all(callers.map((caller) => caller.kill('SIGUSR2')))).toEqual([0, 0]);
        expect(callers.flatMap(({ lines }) => JSON.parse(lines[1]))).toEqual(
          Array.from({ length: 1000 }, (_, n) => n * 2),
        );
      },
    );

    test('10,000 unanswered all time out, and leave no waiter, timer or subscription', async () => {
      const args = [url(), unique('unheard'), '10000'];
      const caller = runScript('test/fixtures/unanswered.ts', { args });

      expect([await caller.ended, caller.errors]).toEqual([0, []]);
      const { timersWhileRunning, ...rest } = JSON.parse(caller.lines[0]);
      expect(rest).toEqual({
        outcomes: { REPLY_TIMEOUT: 10_000 },
        waiters: 0,
        states: ['stopped'],
      });
      // Those of the connection and the one inbox. That the process ended shows that they went too.
      expect(timersWhileRunning).toBeLessThan(50);
    });

    test.runIf(capabilities.groups)('requestMany hears from each service once', async () => {
      const Quote = query(unique('quote'), z.number(), { reply: z.string() });
      const [north, south] = [unique('north'), unique('south')];
      const workers = [north, north, south, unique('closed')].map((name) => service({ name }));
      for (const worker of workers) {
        worker.handle(Quote, (n) => {
          if (worker.name.startsWith('closed')) throw new RejectedError('CLOSED_TODAY');
          return `${worker.name} ${n}`;
        });
      }
      await Promise.all(workers.map((worker) => worker.start()));
      const errors = [];
      const onError = (error) => errors.push(error.code);

      const quotes = await drain(service().requestMany(Quote, 7, { count: 3, onError }));

      expect(quotes.sort()).toEqual([`${north} 7`, `${south} 7`]);
      expect(errors).toEqual(['CLOSED_TODAY']);
    });

    test('a handler sees the deadline, asks another, and has its reply hooked', async () => {
      const Price = query(unique('price'), z.string(), { reply: z.number() });
      const Total = command(unique('total'), z.array(z.string()), { reply: json() });
      const onReply = (reply) => createMessage(`[${Buffer.from(reply.payload)}]`);
      const app = service();
      app.handle(Price, (item) => item.length);
      const total = async (items, ctx) => {
        const prices = await Promise.all(items.map((item) => app.request(Price, item)));
        return { prices, deadline: ctx.deadline.getTime() };
      };
      app.handle(Total, total, { onReply });
      await app.start();

      const askedAt = Date.now();
      const [{ prices, deadline }] = await service().request(Total, ['ab', 'abc'], {
        timeout: 60_000,
      });

      expect(prices).toEqual([2, 3]);
      expect(deadline - 60_000).toBeGreaterThanOrEqual(askedAt);
      expect(deadline - 60_000).toBeLessThanOrEqual(Date.now());
    });

    test('a command is acked although its caller has aborted and gone', async () => {
      const Work = command(unique('work'), z.number());
      const [worker, caller] = [service(), service()];
      const release = gate();
      const seen = [];
      worker.handle(Work, (n) => {
        seen.push(n);
        return release.opened;
      });
      await worker.start();
      const controller = new AbortController();
      const waiting = caller.request(Work, 1, { signal: controller.signal });
      await until(() => seen.length === 1);
      controller.abort(new Error('gone'));
      await expect(waiting).rejects.toThrow('gone');
      await caller.stop();
      release.open();

      expect(await service().request(Work, 2)).toBeUndefined();
      await until(() => worker.health().handlers[0].held === 0);
      expect(seen).toEqual([1, 2]);
      expect(await worker.poison.list()).toEqual([]);
    });
  });
}
