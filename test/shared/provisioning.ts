import { ConfigError, command, event, query, UnprocessableError } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { openTransport, poisonOf, testService, textOf, unique, until } from '../support/helpers.js';

/** `provision: false` and `app.provision()`, alike on every transport. */
export function describeProvisioning({ url }) {
  const service = (options = {}) => testService({ transport: url(), provision: false, ...options });
  const expectMissing = async (work, name) => {
    const error = await work.then(
      () => undefined,
      (thrown) => thrown,
    );
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toMatch(/does not exist, and provision is false/);
    expect(error.message).toContain(name);
  };

  describe('with provision: false', () => {
    test('creates nothing, and names what is missing', async () => {
      const Placed = event(unique('placed'), z.number());
      const Work = command(unique('work'), z.number());
      const app = service();
      app.on(Placed, () => {});

      // Twice, since a first try that had created something would let the second pass.
      for (let count = 0; count < 2; count++) {
        await expectMissing(app.start(), Placed.topic);
        await expectMissing(app.publish(Placed, 1), Placed.topic);
        await expectMissing(app.send(Work, 1), Work.topic);
      }
    });

    test('runs on what app.provision() made ahead, and misses nothing in between', async () => {
      const Placed = event(unique('placed'), z.number());
      const Billed = event(unique('billed'), z.number());
      const Double = command(unique('double'), z.number(), { reply: z.number() });
      const Lookup = query(unique('lookup'), z.number(), { reply: z.number() });
      const name = unique('service');
      const seen = [];
      const [deployer, worker] = [service({ name }), service({ name })];
      for (const app of [deployer, worker]) {
        app.on(Placed, (n, ctx) => {
          if (n < 0) throw new UnprocessableError();
          ctx.emit(Billed, n);
          seen.push(n);
        });
        app.handle(Double, (n) => n * 2);
        app.handle(Lookup, (n) => n + 1);
      }
      await deployer.provision([Billed]);
      await deployer.provision([Billed]);
      await deployer.stop();

      const caller = service();
      await caller.publish(Placed, 1);
      await caller.publish(Placed, -1);
      await worker.start();

      expect(await caller.request(Double, 2)).toBe(4);
      expect(await caller.request(Lookup, 2)).toBe(3);
      const poisoned = await poisonOf(await openTransport(url()), worker);
      await until(() => poisoned.length > 0 && seen.length > 0);
      await worker.stop();
      expect(poisoned.map(textOf)).toEqual(['-1']);
      expect(seen).toEqual([1]);
    });
  });
}
