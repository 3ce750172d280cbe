import { ConfigError, event, query, TransportError, ValidationError } from 'millrace';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { openTransport, quiet, recordingLogger, testService, until } from '../support/helpers.js';

const Tick = event('tick', z.string());
const DAY = 86_400_000;

/** A service that records when each tick is handled, on a clock that the test moves. */
function onFakeClock(now, options = {}) {
  vi.useFakeTimers({
    now: new Date(now),
    toFake: ['Date', 'setTimeout', 'clearTimeout', 'performance'],
  });
  const app = testService(options);
  onTestFinished(() => void vi.useRealTimers());
  const seen = [];
  app.on(Tick, (data) => seen.push(data));
  return { app, seen };
}

describe('a delay', () => {
  test('of 30 days, past what a timer can hold, is kept to the millisecond', async () => {
    const { app, seen } = onFakeClock('2026-01-01');
    await app.start();
    await app.publish(Tick, 'late', { delay: 30 * DAY });
    await vi.advanceTimersByTimeAsync(30 * DAY - 1);
    await quiet(50);
    expect(seen).toEqual([]);
    await vi.advanceTimersByTimeAsync(1);
    await expect.poll(() => seen).toEqual(['late']);
  });

  test('that is wrong is refused at once', async () => {
    const app = testService();
    await expect(app.publish(Tick, '', { delay: 31 * DAY })).rejects.toThrow(
      /delay must be 0 to .*30 days/,
    );
    await expect(app.publish(Tick, '', { at: Date.now() })).rejects.toThrow(
      /at must be a valid Date/,
    );
    await expect(app.publish(Tick, '', { at: new Date(), delay: 1 })).rejects.toThrow(
      /cannot be given together/,
    );
    const Read = query('read', z.string(), { reply: z.string() });
    await expect(app.request(Read, '', { delay: 1 })).rejects.toThrow(ConfigError);
  });
});

describe('a schedule', () => {
  const iso = (tick) => tick.toISOString();

  test('follows cron in its time zone, across a change of the clocks', async () => {
    const { app, seen } = onFakeClock('2026-03-28T00:00:00Z');
    app.schedule(Tick, iso, { cron: '0 9 * * *', timezone: 'Europe/Warsaw' });
    await app.start();
    await vi.advanceTimersByTimeAsync(2 * DAY);
    await expect.poll(() => seen).toEqual(['2026-03-28T08:00:00.000Z', '2026-03-29T07:00:00.000Z']);
  });

  test('skips the ticks that a stall has made too late to be unique', async () => {
    const logger = recordingLogger();
    const { app, seen } = onFakeClock('2026-01-01T00:00:01Z', { logger });
    app.schedule(Tick, iso, { every: 20_000 });
    await app.start();
    vi.setSystemTime(new Date('2026-01-01T00:10:00Z'));
    await vi.advanceTimersByTimeAsync(19_000);
    await expect.poll(() => seen[0]).toBe('2026-01-01T00:10:00.000Z');
    expect(logger.lines.filter(({ level }) => level === 'warn')).toHaveLength(1);
  });

  test('tries a tick again while the broker is away, and outlives a failing data function', async () => {
    const logger = recordingLogger();
    const sent = [];
    const flaky = (next) => (topic, messages, options) =>
      sent.push(messages[0].id) === 1
        ? Promise.reject(new TransportError('BROKER_UNREACHABLE', 'Away'))
        : next(topic, messages, options);
    const app = testService({ logger, publishMiddleware: [flaky] });
    const data = vi.fn(iso).mockRejectedValueOnce(new Error('No data'));
    const { ready, stop } = app.schedule(Tick, data, { every: 20 });
    await app.start();
    await ready;
    await until(() => sent.length >= 3);
    await stop();
    const count = sent.length;
    await quiet();

    expect([sent[1] === sent[0], sent[2] === sent[0], sent.length]).toEqual([true, false, count]);
    expect(logger.lines.filter(({ level }) => level === 'error')).toMatchObject([
      { err: { message: 'No data' } },
    ]);
  });

  test('goes on after a data function that hangs', async () => {
    const { app, seen } = onFakeClock('2026-01-01T00:00:01Z');
    const data = vi.fn(iso).mockReturnValueOnce(new Promise(() => {}));
    app.schedule(Tick, data, { every: 300_000 });
    await app.start();
    await vi.advanceTimersByTimeAsync(600_000);
    await expect.poll(() => seen).toEqual(['2026-01-01T00:10:00.000Z']);
  });

  test('that is behind lets the rest of the process run', async () => {
    const app = testService();
    let [ticks, ticksBeforeTurn] = [0, undefined];
    const slow = () => {
      if (++ticks === 1) setImmediate(() => (ticksBeforeTurn = ticks));
      const end = performance.now() + (ticks < 50 ? 2 : 0);
      while (performance.now() < end);
      return '';
    };
    app.schedule(Tick, slow, { every: 1 });
    await app.start();
    expect(await until(() => ticksBeforeTurn)).toBe(1);
  });

  test('is checked also when it is added while the service starts', async () => {
    const transport = await openTransport();
    const subscribe = transport.subscribe.bind(transport);
    const app = testService({ transport });
    let added;
    vi.spyOn(transport, 'subscribe').mockImplementation((...args) => {
      added = app.schedule(Tick, 1, { every: DAY });
      return subscribe(...args);
    });
    app.on(Tick, () => {});
    await app.start();
    await expect(added.ready).rejects.toThrow(ValidationError);
  });

  test('starts at once on a running service', async () => {
    const app = testService();
    const seen = [];
    app.on(Tick, (data) => seen.push(data));
    await app.start();
    await app.schedule(Tick, 'fixed', { every: 20 }).ready;
    expect(await until(() => seen[1])).toBe('fixed');
  });

  test.each([
    [{}, /either every or cron/],
    [{ every: 1000, cron: '* * * * *' }, /either every or cron/],
    [{ every: 1000, timezone: 'UTC' }, /timezone goes with cron/],
    [{ cron: '61 * * * *' }, /cron or timezone is wrong/],
    [{ cron: '* * * * *', timezone: 'Mars/Olympus' }, /cron or timezone is wrong/],
    [{ cron: '0 0 31 2 *' }, /no tick in the future/],
  ])('refuses %j', (options, reason) => {
    expect(() => testService().schedule(Tick, '', options)).toThrow(reason);
  });

  test('refuses a name that is taken, and invalid data at start', async () => {
    const app = testService();
    app.schedule(Tick, 1, { every: DAY });
    expect(() => app.schedule(Tick, '', { every: DAY })).toThrow(/another has this name/);
    await expect(app.start()).rejects.toThrow(ValidationError);
  });
});
