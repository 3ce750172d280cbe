import {
  bytes,
  CommandFailedError,
  command,
  createMessage,
  event,
  query,
  RejectedError,
  ReplyTimeoutError,
  RetryAfterError,
  UnprocessableError,
  ValidationError,
} from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import {
  gate,
  openTransport,
  poisonOf,
  quiet,
  testService,
  textOf,
  unique,
  until,
} from '../support/helpers.js';
import { testCloudEvents } from './cloudevents.js';
import { abandon } from './conformance.js';
import { describePoison } from './poison.js';
import { describeRequests } from './requests.js';
import { describeTiming } from './timing.js';

const Numbered = z.object({ n: z.number() });
const range = (count) => Array.from({ length: count }, (_, n) => n);
const ascending = (numbers) => numbers.toSorted((a, b) => a - b);

/** What a service does alike on every transport. */
export function describeScenarios({ url, capabilities }) {
  const service = (options = {}) => testService({ transport: url(), ...options });

  for (const more of [describeRequests, describeTiming, describePoison, testCloudEvents]) {
    more({ url, capabilities });
  }

  describe('a service', () => {
    test('passes an event on to the next service, with its context', async () => {
      const Placed = event(unique('placed'), Numbered);
      const Billed = event(unique('billed'), Numbered);
      const [billing, mailing] = [service(), service()];
      const seen = [];
      billing.on(Placed, ({ n }, ctx) => ctx.emit(Billed, { n: n + 1 }));
      mailing.on(Billed, (data, ctx) => seen.push({ data, ...ctx.message.metadata }));
      await Promise.all([billing.start(), mailing.start()]);

      await service().publish(Placed, { n: 1 }, { id: 'first', metadata: { request_id: 'r-1' } });

      await expect
        .poll(() => seen)
        .toEqual([
          {
            data: { n: 2 },
            name: Billed.name,
            correlation_id: 'first',
            causation_id: 'first',
            request_id: 'r-1',
          },
        ]);
      expect(billing.health().status).toBe('up');
    });

    test('keeps a command that is sent before any worker ever ran', async () => {
      const Work = command(unique('work'), Numbered);
      const sender = service();
      await sender.send(Work, { n: 1 });
      await sender.stop();

      const seen = [];
      const worker = service();
      worker.handle(Work, ({ n }) => void seen.push(n));
      await worker.start();
      await expect.poll(() => seen).toEqual([1]);
    });

    test('gives each of many requests from two callers its own reply', async () => {
      const Double = command(unique('double'), Numbered, { reply: Numbered });
      const worker = service();
      worker.handle(Double, ({ n }) => ({ n: n * 2 }));
      await worker.start();
      const callers = [service(), service()];

      const replies = await Promise.all(
        range(100).map((n) => callers[n % 2].request(Double, { n })),
      );

      expect(replies).toEqual(range(100).map((n) => ({ n: n * 2 })));
    });

    test('tells a caller of a rejection, a failure and a timeout', async () => {
      const Charge = command(unique('charge'), z.string(), { reply: z.string() });
      const app = service();
      const poisoned = await poisonOf(await openTransport(url()), app);
      const calls = [];
      const hanging = gate();
      app.handle(Charge, async (card) => {
        calls.push(card);
        if (card === 'declined') throw new RejectedError('DECLINED', 'Two\nlines, żółw');
        if (card === 'broken') throw new Error('The bank is down');
        await hanging.opened;
        return 'late';
      });
      await app.start();

      const rejection = await app.request(Charge, 'declined').catch((error) => error);
      expect(rejection).toBeInstanceOf(RejectedError);
      expect(rejection).toMatchObject({ code: 'DECLINED', message: 'Two\nlines, żółw' });
      const failure = await app.request(Charge, 'broken').catch((error) => error);
      expect(failure).toBeInstanceOf(CommandFailedError);
      expect(failure.message).toContain('The bank is down');
      expect(calls).toEqual(['declined', 'broken', 'broken', 'broken']);
      await expect.poll(() => poisoned.map(textOf)).toEqual(['"broken"']);
      await expect(app.request(Charge, 'slow', { timeout: 200 })).rejects.toThrow(
        ReplyTimeoutError,
      );
      hanging.open();
    });

    test('answers a query, and does not retry one that fails', async () => {
      const Lookup = query(unique('lookup'), Numbered, { reply: z.string() });
      const worker = service();
      const calls = [];
      worker.handle(Lookup, ({ n }) => {
        calls.push(n);
        if (n < 0) throw new Error('No such row');
        return `row ${n}`;
      });
      await worker.start();
      const caller = service();

      expect(await caller.request(Lookup, { n: 1 })).toBe('row 1');
      await expect(caller.request(Lookup, { n: -1 })).rejects.toThrow(CommandFailedError);
      expect(calls).toEqual([1, -1]);
    });

    test('keeps a poisoned message, byte for byte, for a reader that comes later', async () => {
      const Placed = event(unique('placed'), Numbered);
      const app = service({ retry: { attempts: 3, minDelay: 1 } });
      let attempts = 0;
      app.on(Placed, (_, ctx) => {
        attempts++;
        ctx.message.payload.fill(0);
        throw new Error('Out of\npaper');
      });
      await app.start();
      await app.publish(Placed, { n: 1 }, { id: 'doomed' });
      await until(() => attempts === 3);
      await app.stop();

      const poisoned = await poisonOf(await openTransport(url()), app);
      await until(() => poisoned.length > 0);
      expect(poisoned.map((message) => [message.id, textOf(message)])).toEqual([
        ['doomed', '{"n":1}'],
      ]);
      expect({ ...poisoned[0].metadata }).toEqual({
        name: Placed.name,
        correlation_id: 'doomed',
        reason_poisoned: 'Out of\npaper',
        topic_poisoned: Placed.topic,
        handler_poisoned: Placed.name,
        subscriber_poisoned: 'millrace',
        _millrace_poison: '1',
        _millrace_group: `${app.name}.${Placed.name}`,
        _millrace_attempts: '3',
        _millrace_entry: expect.stringMatching(/^\w{26}$/),
        _millrace_poisoned_at: expect.stringMatching(/^\d{4}-.*Z$/),
      });
    });

    test.runIf(capabilities.maxMessageBytes <= 2 ** 24)(
      'can poison the largest message that it lets through',
      async () => {
        const Blob = event(unique('blob'), bytes());
        const app = service();
        const poisoned = await poisonOf(await openTransport(url()), app);
        let largest = 0;
        app.on(Blob, (data, ctx) => {
          if (data.length > 0) throw new UnprocessableError('ż'.repeat(2000));
          // An emit is checked at once, and this failing attempt sends none of them.
          for (let step = 2 ** 24; step >= 1; step /= 2) {
            try {
              ctx.emit(Blob, Buffer.alloc(largest + step, 0xff));
              largest += step;
            } catch (error) {
              expect(error).toBeInstanceOf(ValidationError);
            }
          }
          throw new RejectedError('MEASURED');
        });
        await app.start();
        await app.publish(Blob, Buffer.alloc(0));
        await until(() => largest > 0);

        await app.publish(Blob, Buffer.alloc(largest, 0xff));

        await expect.poll(() => poisoned.map(({ payload }) => payload.length)).toEqual([largest]);
        expect(largest).toBeGreaterThan(capabilities.maxMessageBytes / 2);
      },
    );

    test('poisons bad payloads once, intact, and handles the messages behind them', async () => {
      const Placed = event(unique('placed'), Numbered);
      const transport = await openTransport(url());
      const app = service();
      const poisoned = await poisonOf(transport, app);
      const seen = [];
      app.on(Placed, ({ n }) => seen.push(n));
      await app.start();
      const bad = [Buffer.from('{"n":'), Buffer.from('{"n":"1"}'), Buffer.from([0x22, 0xe9, 0x22])];

      await transport.publish(
        Placed.topic,
        [...bad, '{"n":7}'].map((each) => createMessage(each)),
      );

      await until(() => poisoned.length >= 3 && seen.length > 0);
      await quiet();
      expect(poisoned.map(({ payload }) => Buffer.from(payload)).sort(Buffer.compare)).toEqual(
        bad.sort(Buffer.compare),
      );
      expect(poisoned.map(({ metadata }) => metadata._millrace_attempts)).toEqual(['1', '1', '1']);
      expect(seen).toEqual([7]);
    });

    test('hands a long wait to the broker, and goes on counting in another process', async () => {
      const Placed = event(unique('placed'), Numbered);
      const name = unique('service');
      const attempts = [];
      const handler = (_, ctx) => {
        attempts.push({ attempt: ctx.attempt, at: performance.now() });
        if (ctx.attempt === 1) throw new RetryAfterError(2100);
      };
      const [first, second] = [service({ name }), service({ name })];
      first.on(Placed, handler);
      second.on(Placed, handler);
      await first.start();
      await first.publish(Placed, { n: 1 });
      await until(() => attempts.length === 1);
      await first.stop();
      await second.start();

      await until(() => attempts.length === 2);
      expect(attempts.map(({ attempt }) => attempt)).toEqual([1, 2]);
      expect(attempts[1].at - attempts[0].at).toBeGreaterThanOrEqual(2100);
    });

    test('handles each message once across a stop in the middle of a backlog', async () => {
      const Work = command(unique('work'), Numbered);
      const seen = [];
      const release = gate();
      const [first, second] = [service(), service()];
      for (const app of [first, second]) {
        const handler = async ({ n }, ctx) => {
          seen.push([n, ctx.attempt]);
          await release.opened;
        };
        app.handle(Work, handler, { concurrency: 4 });
      }
      await Promise.all(range(60).map((n) => first.send(Work, { n })));
      await first.start();
      await until(() => seen.length === 4);
      const stopped = first.stop();
      release.open();
      await stopped;
      expect(seen).toHaveLength(4);

      await second.start();
      await until(() => seen.length >= 60);
      await quiet();
      expect(ascending(seen.map(([n]) => n))).toEqual(range(60));
      expect(seen.filter(([, attempt]) => attempt !== 1)).toEqual([]);
    });

    test.runIf(capabilities.ordered)('keeps the order of each key through retries', async () => {
      const Moved = event(unique('moved'), Numbered, { key: ({ n }) => n % 5 });
      const app = service();
      const done = [];
      app.on(Moved, ({ n }, ctx) => {
        if (n % 7 === 0 && ctx.attempt < 3) throw new Error('Not yet');
        done.push(n);
      });
      await app.start();

      await Promise.all(range(200).map((n) => app.publish(Moved, { n })));

      await until(() => done.length === 200);
      for (const key of range(5)) {
        expect(done.filter((n) => n % 5 === key)).toEqual(range(200).filter((n) => n % 5 === key));
      }
    });

    test.runIf(capabilities.countsDeliveries)(
      'poisons a message that keeps killing its consumer',
      async () => {
        const Work = command(unique('work'), Numbered);
        const transport = await openTransport(url());
        const app = service({ retry: { attempts: 2 } });
        const poisoned = await poisonOf(transport, app);
        await app.send(Work, { n: 1 });
        // Four attempts are spent the quick way, and the fifth by a real death.
        const held = [];
        const options = { group: Work.name };
        const subscription = await transport.subscribe(
          Work.topic,
          (each) => held.push(each),
          options,
        );
        await until(() => held.length === 1);
        subscription.stopIntake();
        await held[0].retry(0, 5);
        await subscription.close();
        await abandon(url(), Work.topic, Work.name, 1);

        const seen = [];
        app.handle(Work, (data) => void seen.push(data));
        await app.start();

        await until(() => poisoned.length === 1);
        expect(poisoned[0].metadata.reason_poisoned).toMatch(/Delivered 5 times/);
        expect(seen).toEqual([]);
      },
    );
  });
}
