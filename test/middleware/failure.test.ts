import { once } from 'node:events';
import {
  ConfigError,
  createMessage,
  HandlerTimeoutError,
  RejectedError,
  UnprocessableError,
} from 'millrace';
import * as all from 'millrace/middleware';
import { circuitBreaker, ignoreErrors, logging, poison, retry, timeout } from 'millrace/middleware';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { fail, quickRetry, range, rig } from '../core/rig.js';
import { gate, quiet, textOf, until } from '../support/helpers.js';

describe('retry', () => {
  test('tries ten times by default, with waits that double up to the limit', async () => {
    const { run, send, acked, lines, poison } = await rig();
    const handler = vi.fn(fail);
    await run(handler, { middleware: [poison, retry({ minDelay: 4, maxDelay: 16 })] });
    await send('m');
    await acked(1);
    expect(handler).toHaveBeenCalledTimes(10);
    const delays = lines.flatMap(({ delay }) => delay ?? []);
    expect(delays.join()).toMatch(/^[45],([6-9]|10)(,1[2-6]){7}$/);
  });

  test('takes attempts per message, and does not repeat a verdict', async () => {
    const { run, send, acked, poison, poisoned } = await rig();
    const verdicts = { bad: new UnprocessableError(), no: new RejectedError('NO') };
    const handler = vi.fn(({ id }) => Promise.reject(verdicts[id] ?? new Error('boom')));
    const attempts = ({ id }) => (id === 'two' ? 2 : 5);
    await run(handler, { middleware: [poison, retry({ attempts, minDelay: 1 })] });
    await send('bad', 'no', 'two');
    await acked(3);
    expect(handler.mock.calls.map(([{ id }]) => id)).toEqual(['bad', 'no', 'two', 'two']);
    await expect.poll(() => poisoned.map(textOf)).toEqual(['bad', 'two']);
  });
});

describe('poison', () => {
  test('keeps the original bytes, with the cause', async () => {
    const { run, send, poison, poisoned } = await rig();
    const original = createMessage(Uint8Array.of(255, 0), { metadata: { a: 'b' } });
    await run(({ payload }) => payload.fill(1) && fail(), { middleware: [poison, quickRetry()] });
    await send(original);
    await until(() => poisoned.length === 1);
    expect(poisoned[0]).toMatchObject({
      id: original.id,
      payload: Buffer.of(255, 0),
      metadata: { a: 'b', reason_poisoned: 'boom', topic_poisoned: 'in', _millrace_attempts: '3' },
    });
  });

  test('does not ack until the copy is confirmed', async () => {
    const { run, send, settled, acked } = await rig();
    const { open, opened } = gate();
    const publish = vi.fn(() => opened).mockRejectedValueOnce(new Error('down'));
    await run(fail, { middleware: [poison({ publisher: { publish }, topic: 'p' }), quickRetry()] });
    await send('m');
    await until(() => publish.mock.calls.length === 2);
    expect(settled).toEqual([]);
    open();
    await acked(1);
  });
});

describe('timeout', () => {
  test('aborts the attempt, and the next one has a live signal', async () => {
    const { run, send, outputs } = await rig();
    const reasons = [];
    const handler = async (_, { attempt, signal }) => {
      if (attempt === 1) await once(signal, 'abort');
      reasons.push(signal.reason);
      return [createMessage(`${attempt}`)];
    };
    await run(handler, { middleware: [quickRetry(), timeout(20)] });
    await send('m');
    await expect.poll(() => outputs.map(textOf)).toEqual(['2']);
    expect(reasons).toEqual([expect.any(HandlerTimeoutError), undefined]);
  });

  test.each([
    ['logging', 'returns'],
    ['poison', 'returns'],
    ['poison', 'throws'],
  ])('around %s drops what a late handler %s', async (inner, ending) => {
    const t = await rig();
    const handler = async (_, { attempt, signal }) => {
      if (attempt > 1) return;
      await once(signal, 'abort');
      return ending === 'throws' ? fail() : [createMessage('late')];
    };
    await t.run(handler, { middleware: [timeout(10), inner === 'poison' ? t.poison : logging()] });
    await t.send('m');
    await t.acked(1);
    expect([t.outputs, t.poisoned]).toEqual([[], []]);
  });

  test('leaves no listener behind, however many attempts use their signal', async () => {
    const { run, send, acked } = await rig();
    const warned = vi.fn();
    process.on('warning', warned);
    onTestFinished(() => void process.off('warning', warned));
    await run((_, { signal, attempt }) => !signal.aborted && attempt < 20 && fail(), {
      middleware: [quickRetry(20), timeout(60_000)],
    });
    await send('m');
    await acked(1);
    expect(warned).not.toHaveBeenCalled();
  });
});

describe('circuitBreaker', () => {
  test('opens, lets one trial through, and closes, at no cost in attempts', async () => {
    const { run, send, acked, poison, poisoned, lines } = await rig();
    const starts = [];
    const handler = ({ id }) => {
      starts.push(performance.now());
      return id.startsWith('bad') ? fail() : quiet(50);
    };
    const breaker = circuitBreaker({ failures: 2, cooldown: 100 });
    await run(handler, { middleware: [poison, quickRetry(1), breaker] });
    await send('bad1', 'bad2');
    await acked(2);
    await send(...range(5));
    await acked(7);
    const [, opening, trial, next] = starts;
    expect(trial - opening).toBeGreaterThanOrEqual(100);
    expect(next - trial).toBeGreaterThanOrEqual(40);
    expect(poisoned.map(textOf)).toEqual(['bad1', 'bad2']);
    const changes = lines.map(({ msg }) => msg).filter((msg) => msg.startsWith('Circuit'));
    expect(changes).toEqual(['Circuit opened', 'Circuit closed']);
  });

  test('stays open when an attempt from before it opened succeeds', async () => {
    const { run, send, acked, poison, settled } = await rig();
    const { open, opened } = gate();
    const breaker = circuitBreaker({ failures: 1 });
    await run(({ id }) => (id === 'bad' ? fail() : opened), { middleware: [poison, breaker] });
    await send('slow', 'bad');
    await acked(1);
    open();
    await acked(2);
    await send('next');
    await until(() => settled.length === 3);
    expect(settled[2]).toMatchObject({ how: 'retry', args: [expect.any(Number), 1] });
  });

  test('counts a timeout as a failure, and a verdict as none', async () => {
    const { run, send, acked, poison, lines } = await rig();
    const isOpen = () => lines.some(({ msg }) => msg === 'Circuit opened');
    await run(({ id }) => (id === 'no' ? Promise.reject(new RejectedError('NO')) : gate().opened), {
      middleware: [poison, timeout(10), circuitBreaker({ failures: 1 })],
    });
    await send('no');
    await acked(1);
    expect(isOpen()).toBe(false);
    await send('hangs');
    await acked(2);
    expect(isOpen()).toBe(true);
  });
});

test('ignoreErrors acks what a class or a predicate matches, and nothing else', async () => {
  const { run, send, acked, poison, poisoned } = await rig();
  const errors = [new RangeError(), new Error('gone'), new Error('other')];
  const ignoring = ignoreErrors(RangeError, (error) => error.message === 'gone');
  await run(({ id }) => Promise.reject(errors[id]), { middleware: [poison, ignoring] });
  await send(0, 1, 2);
  await acked(3);
  await quiet(30);
  expect(poisoned.map(textOf)).toEqual(['2']);
});

test.each([
  ['retry', { attempts: 0 }],
  ['retry', { minDelay: 2, maxDelay: 1 }],
  ['poison', { topic: 'p' }],
  ['timeout', 0],
  ['throttle', {}],
  ['circuitBreaker', { failures: 1.5 }],
  ['deduplicate', { store: new Map() }],
  ['memoryDeduplicationStore', { maxKeys: 0 }],
  ['logging', { level: 'loud' }],
  ['ignoreErrors', 'text'],
])('%s refuses %j', (name, options) => {
  expect(() => Reflect.get(all, name)(options)).toThrow(ConfigError);
});
