import { logging } from 'millrace/middleware';
import pino from 'pino';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { fail, quickRetry, rig } from './rig.js';

afterEach(() => {
  vi.restoreAllMocks();
  vi.unstubAllEnvs();
});

/** What reaches standard error when `use` is given a handler's logger. */
async function written(use, logger = undefined) {
  const { run, send, acked } = await rig({ logger });
  let given: unknown;
  await run((_, ctx) => {
    given = ctx.logger;
  });
  await send('m');
  await acked(1);
  const write = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  use(given);
  return write.mock.calls.map(([line]) => line);
}

const parsed = async (use) => (await written(use)).map((line) => JSON.parse(line));

test('a pino logger works as it is', async () => {
  const lines = [];
  const logger = pino({ level: 'debug' }, { write: (line) => lines.push(JSON.parse(line)) });
  const { run, send, acked } = await rig({ logger });
  await run((_, ctx) => ctx.attempt === 1 && fail(), { middleware: [logging(), quickRetry()] });
  await send('m');
  await acked(1);
  expect(lines).toMatchObject([
    { level: 40, handler: 'h', messageId: 'm', err: { message: 'boom' } },
    { level: 20, msg: 'Message handled', attempt: 2 },
  ]);
});

describe('the default logger', () => {
  test('writes JSON lines from info up, with the context', async () => {
    const lines = await parsed((logger) => {
      logger.debug('unseen');
      logger.info({ n: 1n }, 'seen');
    });
    const context = { handler: 'h', topic: 'in', messageId: 'm', correlationId: 'm' };
    expect(lines).toEqual([
      { level: 'info', time: expect.any(String), ...context, n: '1', msg: 'seen' },
    ]);
  });

  test('follows MILLRACE_LOG_LEVEL, and is silent when false', async () => {
    vi.stubEnv('MILLRACE_LOG_LEVEL', 'DEBUG');
    expect(await written((logger) => logger.error('x'), false)).toEqual([]);
    expect(await written((logger) => logger.debug('x'))).toHaveLength(1);
  });

  test('escapes control characters, reversibly', async () => {
    const text = 'a\n\r\u001b[2J\u009b\u2028\u202e';
    const [line] = await written((logger) => logger.info({ [text]: text }, text));
    expect(line).toMatch(/^[ -~]+\n$/);
    expect(JSON.parse(line)).toMatchObject({ [text]: text, msg: text });
  });

  test('writes only the standard parts of an error', async () => {
    const cause = Object.assign(new Error('inner'), { code: 'E', password: 'secret' });
    const [line] = await written((logger) => logger.error(new Error('outer', { cause })));
    expect(JSON.parse(line).err).toMatchObject({ message: 'outer', cause: { code: 'E' } });
    expect(line).not.toContain('secret');
  });

  test('keeps its own level and time, and a msg given as a field', async () => {
    const [line] = await parsed((logger) => logger.error({ level: 3, time: 0, msg: 'kept' }));
    expect(line).toMatchObject({ level: 'error', time: expect.any(String), msg: 'kept' });
  });

  test('survives fields that are not JSON, bound ones too', async () => {
    const loop = {};
    loop.loop = loop;
    const lines = await parsed((logger) => {
      logger.child({ n: 1n }).info({ loop }, 'own');
      logger.child({ loop }).info('bound');
    });
    expect(lines).toMatchObject([
      { msg: 'own', messageId: 'm', logError: expect.any(String) },
      { msg: 'bound', messageId: 'm', logError: expect.any(String) },
    ]);
  });
});
