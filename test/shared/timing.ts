import { ConfigError, command, event, json } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { quiet, testService, unique, until } from '../support/helpers.js';
import { runScript } from '../support/processes.js';

/** Delays and schedules, alike on every transport. */
export function describeTiming({ url, capabilities }) {
  const service = (options = {}) => testService({ transport: url(), ...options });

  describe('delays', () => {
    test.runIf(capabilities.durable)(
      'of 20 s and 1 s outlive their sender and swap places',
      async () => {
        const Due = event(unique('due'), json());
        const name = unique('service');
        const arrivals = [];
        const [first, second] = [service({ name }), service({ name })];
        for (const app of [first, second]) {
          app.on(Due, ({ delay, due }) => arrivals.push({ delay, isEarly: Date.now() < due }));
        }
        await first.provision();
        const sender = runScript('test/fixtures/delayer.ts', {
          args: [url(), Due.name, '20000', '1000'],
        });
        await sender.printed(/^sent$/);
        await sender.kill('SIGKILL');

        await first.start();
        await until(() => arrivals.length > 0);
        await first.stop();
        await second.start();
        await until(() => arrivals.length >= 2, 90_000);

        expect(arrivals).toEqual([
          { delay: 1000, isEarly: false },
          { delay: 20_000, isEarly: false },
        ]);
      },
    );

    test('apply to commands and outputs, keep their context, and need only what provision() made', async () => {
      const Remind = command(unique('remind'), z.number());
      const Reminded = event(unique('reminded'), z.number());
      const app = service({ provision: false });
      const seen = [];
      app.handle(Remind, (due, ctx) => {
        seen.push(Date.now() >= due);
        ctx.emit(Reminded, Date.now() + 300, { delay: 300 });
      });
      app.on(Reminded, (due, ctx) => seen.push(Date.now() >= due, ctx.correlationId, ctx.attempt));
      await app.provision();
      await app.start();

      const at = new Date(Date.now() + 300);
      await app.send(Remind, at.getTime(), { at, id: 'first' });

      await expect.poll(() => seen).toEqual([true, true, 'first', 1]);
    });
  });

  describe('a schedule', () => {
    const Tick = () => command(unique('tick'), z.number());

    test.runIf(capabilities.deduplicates)(
      'sends one message per tick from three replicas, then from one',
      async () => {
        const [contract, name, ticks] = [Tick(), unique('service'), []];
        const replicas = [1, 2, 3].map(() => service({ name }));
        for (const app of replicas)
          app.schedule(contract, (tick) => tick.getTime(), { every: 100 });
        const worker = service();
        worker.handle(contract, (tick) => void ticks.push(tick));
        await worker.start();
        await Promise.all(replicas.map((app) => app.start()));

        await until(() => ticks.length >= 8);
        await Promise.all(replicas.slice(1).map((app) => app.stop()));
        const last = Math.ceil(Date.now() / 100) * 100 + 300;
        await until(() => ticks.includes(last));
        await replicas[0].stop();
        await quiet(500);

        const sorted = ticks.filter((tick) => tick <= last).sort();
        expect(sorted).toEqual(sorted.map((_, at) => last - 100 * (sorted.length - 1 - at)));
      },
    );

    test.runIf(!capabilities.deduplicates)('is refused at start, with the reason', async () => {
      const app = service();
      app.schedule(Tick(), 1, { every: 100 });

      const error = await app.start().catch((thrown) => thrown);

      expect(error).toBeInstanceOf(ConfigError);
      expect(error.message).toContain(`${capabilities.name} cannot ensure one message per tick`);
    });
  });
}
