import { getEventListeners } from 'node:events';
import {
  ClosedError,
  CommandFailedError,
  ConfigError,
  command,
  createMessage,
  event,
  pubSubReplies,
  query,
  RejectedError,
  ReplyTimeoutError,
} from 'millrace';
import { describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import {
  drain,
  gate,
  openTransport,
  recordingLogger,
  testService,
  until,
} from '../support/helpers.js';

const Double = command('double', z.number(), { reply: z.number() });
const Quote = query('quote', z.number(), { reply: z.number() });

/** A caller, and a service for each handler of Quote. */
async function quoting(handlers, options = {}) {
  const transport = await openTransport();
  for (const handler of handlers) {
    const app = testService({ transport, ...options });
    app.handle(Quote, handler);
    await app.start();
  }
  return testService({ transport });
}

describe('requestMany', () => {
  test('ends at its deadline with what has come, which may be nothing', async () => {
    const caller = await quoting([(n) => n, (n) => n + 1]);
    expect((await drain(caller.requestMany(Quote, 1, { timeout: 500 }))).sort()).toEqual([1, 2]);
    expect(await drain((await quoting([])).requestMany(Quote, 1, { timeout: 100 }))).toEqual([]);
  });

  test('ends on its count or a break, and stops listening to its signal', async () => {
    const caller = await quoting([(n) => n, (n) => n, (n) => n]);
    const { signal } = new AbortController();
    const removed = vi.spyOn(signal, 'removeEventListener');
    expect(await drain(caller.requestMany(Quote, 1, { count: 2 }))).toEqual([1, 1]);
    for await (const _ of caller.requestMany(Quote, 1, { signal })) break;
    expect(removed).toHaveBeenCalledOnce();
  });

  test('drops a repeated reply', async () => {
    const twice =
      (next) =>
      async (...args) =>
        void (await Promise.all([next(...args), next(...args)]));
    const caller = await quoting([(n) => n], { publishMiddleware: [twice] });
    expect(await drain(caller.requestMany(Quote, 1, { timeout: 500 }))).toEqual([1]);
  });

  test('throws an error reply, the reason of its signal, and a stop', async () => {
    const failing = await quoting([() => Promise.reject(new RejectedError('NO'))]);
    await expect(drain(failing.requestMany(Quote, 1))).rejects.toThrow(RejectedError);

    const caller = await quoting([]);
    const signal = AbortSignal.timeout(20);
    await expect(drain(caller.requestMany(Quote, 1, { signal }))).rejects.toHaveProperty(
      'name',
      'TimeoutError',
    );
    const waiting = expect(drain(caller.requestMany(Quote, 1))).rejects.toThrow(ClosedError);
    await caller.stop();
    await waiting;
  });

  test('does not pass off a request that never left as having no replies', async () => {
    const stuck = gate();
    const app = testService({ publishMiddleware: [() => () => stuck.opened] });
    await expect(drain(app.requestMany(Quote, 1, { timeout: 50 }))).rejects.toThrow(
      ReplyTimeoutError,
    );
    stuck.open();
  });

  test('takes a reply as proof that the query left', async () => {
    const stuck = gate();
    const unconfirmed = (next) => async (topic, messages, options) => {
      await next(topic, messages, options);
      if (topic === 'quote') await stuck.opened;
    };
    const app = testService({ publishMiddleware: [unconfirmed] });
    app.handle(Quote, (n) => n);
    await app.start();
    const replies = drain(app.requestMany(Quote, 1, { timeout: 500 })).finally(stuck.open);
    expect(await replies).toEqual([1]);
  });

  test('refuses an event and bad options', async () => {
    const app = testService();
    await expect(drain(app.requestMany(event('e', z.number()), 1))).rejects.toThrow(ConfigError);
    await expect(drain(app.requestMany(Quote, 1, { count: 0 }))).rejects.toThrow(/count must be/);
  });
});

test('many requests share one signal without a warning of a leak, and all end with it', async () => {
  const app = testService();
  const controller = new AbortController();
  const { signal } = controller;
  const requests = Array.from({ length: 20 }, () =>
    app.request(Quote, 1, { signal }).catch(String),
  );
  const listeners = getEventListeners(signal, 'abort').length;
  controller.abort('Enough');

  expect(await Promise.all(requests)).toEqual(Array(20).fill('Enough'));
  expect([listeners, getEventListeners(signal, 'abort').length]).toEqual([1, 0]);
});

describe('a reply backend', () => {
  /** Backends that pass replies by function call. */
  function switchboard() {
    const lines = new Map();
    return (address) => ({
      address,
      accepts: (to) => to.startsWith('line-'),
      send: vi.fn(async (to, reply) => lines.get(to)?.(reply)),
      async listen(onReply) {
        lines.set(address, onReply);
        return { health: () => ({ state: 'live' }), close: async () => void lines.delete(address) };
      },
    });
  }

  test("of the user's own carries results and errors", async () => {
    const [transport, line] = [await openTransport(), switchboard()];
    const replies = line('line-worker');
    const worker = testService({ transport, replies });
    worker.handle(Double, (n) => (n < 0 ? Promise.reject(new RejectedError('NEGATIVE')) : n * 2));
    await worker.start();
    const caller = testService({ transport, replies: line('line-caller') });

    expect(await caller.request(Double, 2)).toBe(4);
    await expect(caller.request(Double, -1)).rejects.toHaveProperty('code', 'NEGATIVE');
    expect(replies.send.mock.calls.map(([to]) => to)).toEqual(['line-caller', 'line-caller']);
  });

  test('can be pub/sub on another transport', async () => {
    const [transport, side] = [await openTransport(), await openTransport()];
    const published = vi.spyOn(side, 'publish');
    const [worker, caller] = [1, 2].map(() =>
      testService({ transport, replies: pubSubReplies(side) }),
    );
    worker.handle(Double, (n) => n * 2);
    await worker.start();

    expect(await caller.request(Double, 2)).toBe(4);
    expect(published).toHaveBeenCalledOnce();
  });

  test('that fails leaves the command unacked, for another worker to answer', async () => {
    const [transport, line] = [await openTransport(), switchboard()];
    const broken = { ...line('line-a'), send: vi.fn().mockRejectedValue(new Error('Down')) };
    const [first, second] = [broken, line('line-b')].map((replies) =>
      testService({ transport, replies, retry: { minDelay: 1500 } }),
    );
    for (const app of [first, second]) app.handle(Double, (n) => n * 2);
    await first.start();
    const reply = testService({ transport, replies: line('line-c') }).request(Double, 2);
    await until(() => broken.send.mock.calls.length > 0);
    await first.stop();
    await second.start();

    expect(await reply).toBe(4);
  });

  test('that stays down does not hold a failed command once its caller has given up', async () => {
    const replies = { ...switchboard()('line-a'), send: () => Promise.reject(new Error('Down')) };
    const logger = recordingLogger();
    const app = testService({ replies, logger });
    app.handle(Double, () => Promise.reject(new Error('No')));
    await app.start();
    await expect(app.request(Double, 2, { timeout: 200 })).rejects.toThrow(ReplyTimeoutError);
    const count = (text) => logger.lines.filter(({ msg }) => msg.includes(text)).length;
    await until(() => count('did not reach its caller') > 0 || count('poisoned') > 1);

    expect(await app.poison.list()).toHaveLength(1);
  });

  test('that fails to close does not keep the transport open', async () => {
    const transport = await openTransport();
    const closed = vi.spyOn(transport, 'close');
    const listener = {
      health: () => ({ state: 'live' }),
      close: () => Promise.reject(new Error()),
    };
    const replies = { ...switchboard()('line-a'), listen: async () => listener };
    const app = testService({ transport: () => transport, replies });
    app.handle(Double, (n) => n);
    await app.start();
    await app.request(Double, 1);
    await app.stop();
    expect(closed).toHaveBeenCalled();
  });

  test('is refused with no address, or while another service listens on it', async () => {
    expect(() => testService({ replies: switchboard()(undefined) })).toThrow(/an address/);

    const transport = await openTransport();
    const replies = pubSubReplies(transport);
    const [first, second] = [1, 2].map(() => testService({ transport, replies }));
    first.handle(Double, (n) => n);
    await first.start();
    await first.request(Double, 1);
    await expect(second.request(Double, 1, { timeout: 1000 })).rejects.toThrow(/one of its own/);
  });
});

describe('onReply', () => {
  test("runs the handler's hook, then the service's, on results and errors", async () => {
    const seen = [];
    const hook = (name) => (reply, request) =>
      void seen.push([name, request.id, `${reply.payload}`]);
    const app = testService({ onReply: hook('service') });
    app.handle(Quote, (n) => (n < 0 ? Promise.reject(new Error('No')) : n), {
      onReply: hook('handler'),
    });
    await app.start();

    await app.request(Quote, 1, { id: 'a' });
    await expect(app.request(Quote, -1, { id: 'b' })).rejects.toThrow('No');

    expect(seen).toEqual([
      ['handler', 'a', '1'],
      ['service', 'a', '1'],
      ['handler', 'b', 'null'],
      ['service', 'b', 'null'],
    ]);
  });

  test('can hide a reason, but not the failure', async () => {
    const app = testService({ onReply: (reply) => createMessage(reply.payload) });
    app.handle(Quote, () => Promise.reject(new Error('Secret')));
    await app.start();
    await expect(app.request(Quote, 1)).rejects.toThrow('"quote" failed: no reason was given');
  });

  test('that throws fails the caller without a reason, and does not run the handler again', async () => {
    const app = testService({ onReply: () => Promise.reject(new Error('Secret')) });
    const handler = vi.fn((n) => n);
    app.handle(Double, handler);
    await app.start();

    const error = await app.request(Double, 1).catch((thrown) => thrown);

    expect(error).toBeInstanceOf(CommandFailedError);
    expect(error.message).not.toContain('Secret');
    expect(handler).toHaveBeenCalledOnce();
  });
});
