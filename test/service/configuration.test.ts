import { inspect } from 'node:util';
import { ConfigError, command, createService, event, json, query } from 'millrace';
import { afterEach, describe, expect, test, vi } from 'vitest';
import {
  collect,
  openTransport,
  poisonOf,
  recordingLogger,
  testService,
  unique,
  until,
} from '../support/helpers.js';

const Ping = event('ping', json());
const Work = command('work', json());
const Read = query('read', json(), { reply: json() });
const idle = () => {};

function errorOf(action) {
  try {
    action();
  } catch (error) {
    return error;
  }
}

afterEach(() => vi.unstubAllEnvs());

describe('configuration', () => {
  test('lists every problem in one error', () => {
    vi.stubEnv('MILLRACE_URL', 'smoke://signals');
    vi.stubEnv('MILLRACE_LOG_LEVEL', 'loud');
    const error = errorOf(() =>
      createService({ retries: 1, retry: { minDelay: 9, maxDelay: 1 }, limits: { jsonDepth: 0 } }),
    );
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.problems).toHaveLength(6);
    for (const part of ['"retries"', 'name must', 'minDelay', 'jsonDepth', '_URL', '_LOG_LEVEL']) {
      expect(error.message).toContain(part);
    }
  });

  test('takes the transport from MILLRACE_URL, unless the option names one', async () => {
    const url = `memory:${unique()}`;
    vi.stubEnv('MILLRACE_URL', url);
    const seen = await collect(await openTransport(url), 'ping');
    await testService({ transport: 'memory:' }).publish(Ping, 1, { id: 'option' });
    await testService({ transport: undefined }).publish(Ping, 1, { id: 'environment' });
    await expect.poll(() => seen.map(({ id }) => id)).toEqual(['environment']);
  });

  test('falls back to memory with a warning, but not in production', async () => {
    const logger = recordingLogger();
    await testService({ transport: undefined, logger }).publish(Ping, 1);
    expect(logger.lines).toMatchObject([
      { level: 'warn', msg: expect.stringContaining('MILLRACE_URL') },
    ]);
    vi.stubEnv('NODE_ENV', 'production');
    expect(() => testService({ transport: undefined })).toThrow('set MILLRACE_URL');
    await testService({ transport: 'memory:' }).start();
  });

  test.each([
    'smoke://user:hunter2@localhost',
    'user:hunter2@localhost',
    'redis://user:hunter2',
    'redis://user:hunter2%@localhost',
    'redis://user:a/hunter2@localhost',
    'redis://user:hunter2@localhost?colour=hunter2',
  ])('keeps the password of %s out of the error', (transport) => {
    const error = errorOf(() => createService({ name: 'a', transport }));
    expect(error).toBeInstanceOf(ConfigError);
    expect(inspect(error)).not.toContain('hunter2');
  });

  test('refuses a function that gives no transport', async () => {
    await expect(testService({ transport: async () => {} }).start()).rejects.toThrow(ConfigError);
  });

  test("lays a handler's retry over the service's, where undefined is absent", async () => {
    const transport = await openTransport();
    const app = testService({ transport, retry: { attempts: 2, maxDelay: 1 } });
    const fail = () => Promise.reject(new Error('no'));
    app.on(Ping, fail, { name: 'more', retry: { attempts: 4 } });
    app.on(Ping, fail, { name: 'once', retry: false });
    app.on(Ping, fail, { name: 'same', retry: { attempts: undefined } });
    const poisoned = await poisonOf(transport, app);
    await app.start();
    await app.publish(Ping, 1);
    await until(() => poisoned.length === 3);
    const counts = poisoned.map(
      ({ metadata: m }) => `${m.handler_poisoned} ${m._millrace_attempts}`,
    );
    expect(counts.sort()).toEqual(['more 4', 'once 1', 'same 2']);
  });
});

describe('the chain', () => {
  const tracing = (trace, name) => (next) => (message, ctx) => {
    trace.push(name);
    return next(message, ctx);
  };

  test("runs added middleware inside retry, the service's first", async () => {
    const trace = [];
    const app = testService({ middleware: [tracing(trace, 'service')], retry: { maxDelay: 1 } });
    app.handle(Work, (_, { attempt }) => attempt > 1 || Promise.reject(new Error('again')), {
      middleware: [tracing(trace, 'handler')],
    });
    await app.start();
    await app.request(Work, 1);
    expect(trace).toEqual(['service', 'handler', 'service', 'handler']);
  });

  test('can be replaced, and a caller still hears of a failure', async () => {
    const handler = vi.fn(() => Promise.reject(new Error('broken')));
    const app = testService({ middleware: ({ poison }) => [poison] });
    app.handle(Work, handler);
    await app.start();
    await expect(app.request(Work, 1)).rejects.toThrow('"work" failed: broken');
    expect(handler).toHaveBeenCalledOnce();
  });

  test('switched off, poisons nothing and tries again', async () => {
    const transport = await openTransport();
    const app = testService({ transport, middleware: false });
    const poisoned = await poisonOf(transport, app);
    app.handle(Work, (_, { attempt }) => attempt > 3 || Promise.reject(new Error('again')));
    await app.start();
    await app.request(Work, 1);
    expect(poisoned).toEqual([]);
  });

  test('refuses an option that the chain would ignore, and a chain that is not one', () => {
    const off = testService({ middleware: false });
    expect(() => off.on(Ping, idle, { timeout: 5 })).toThrow('leaves the default timeout out');
    expect(() => testService({ middleware: (next) => next }).on(Ping, idle)).toThrow('[brackets]');
  });

  test('publishMiddleware wraps sends, outputs and replies, but no poison copy', async () => {
    const topics = [];
    const spy = (next) => (topic, messages, options) => {
      topics.push(topic.replace(/\.\w{26}$/, ''));
      return next(topic, messages, options);
    };
    const transport = await openTransport();
    const app = testService({ transport, publishMiddleware: [spy], retry: false });
    const poisoned = await poisonOf(transport, app);
    app.handle(Work, (_, ctx) => ctx.emit(Ping, 1));
    app.on(Ping, () => Promise.reject(new Error('no')));
    await app.start();
    await app.request(Work, 1);
    await until(() => poisoned.length === 1);
    expect(topics).toEqual(['work', 'ping', 'millrace.reply']);
  });
});

describe('registration', () => {
  test.each([
    [(app) => app.on(Ping, idle), 'a name or group of its own'],
    [(app) => app.handle(Work, idle, { name: 'other' }), 'a command has one handler'],
    [(app) => app.handle(Read, idle, { name: 'ping' }), 'another handler has this name'],
    [(app) => app.handle(Read, idle, { retry: {} }), '"retry" is not an option'],
    [(app) => app.on(Work, idle), '"work" is from command()'],
    [(app) => app.handle(Ping, idle), '"ping" is from event()'],
    [(app) => app.on([], idle), 'at least one event'],
    [(app) => app.on([Ping, Ping], idle), 'the same name'],
    [(app) => app.on(Ping, undefined, { concurrency: 0 }), /concurrency.*a function/s],
  ])('refuses a conflict or a mistake (%#)', (register, problem) => {
    const app = testService();
    app.on(Ping, idle);
    app.handle(Work, idle);
    expect(() => register(app)).toThrow(problem);
  });

  test('a handler can join, leave and return while the service runs', async () => {
    const app = testService();
    const seen = [];
    await app.start();
    const first = app.on(Ping, (n) => seen.push(`first ${n}`));
    await app.publish(Ping, 1);
    await until(() => seen.length === 1);
    await first.stop();
    await app.publish(Ping, 2);
    await app.on(Ping, (n) => seen.push(`second ${n}`)).ready;
    await expect.poll(() => seen).toEqual(['first 1', 'second 2']);
  });
});
