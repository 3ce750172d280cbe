import { createMessage } from 'millrace';
import { describe, expect, test, vi } from 'vitest';
import { collect, gate, openTransport, quiet, textOf, until } from '../support/helpers.js';
import { quickRetry, rig } from './rig.js';

const output = createMessage('x');

describe('outputs', () => {
  test('go to another transport, in order, through the publish middleware', async () => {
    const { run, send, router, outputs } = await rig();
    const other = await openTransport();
    const arrived = await collect(other, 'out');
    const calls = [];
    const noting = (name) => (next) => (topic, messages, options) => {
      calls.push(`${name} ${topic} ${messages.map(textOf)}`);
      return next(topic, messages, options);
    };
    router.usePublish(noting('outer'), noting('inner'));
    const [a, b, c] = ['a', 'b', 'c'].map((text) => createMessage(text));
    await run(() => [a, b, { topic: 'audit', message: c }], { publisher: other });
    await send('m');
    await expect.poll(() => arrived).toEqual([a, b]);
    expect(calls).toEqual(['outer out a,b', 'inner out a,b', 'outer audit c', 'inner audit c']);
    expect(outputs).toEqual([]);
  });

  test('are confirmed before the ack', async () => {
    const { run, send, settled, acked } = await rig();
    const { open, opened } = gate();
    const publish = vi.fn(() => opened);
    await run(() => [output], { publisher: { publish } });
    await send('m');
    await until(() => publish.mock.calls.length === 1);
    await quiet(30);
    expect(settled).toEqual([]);
    open();
    await acked(1);
  });

  test('that cannot be published are retried, then poisoned', async () => {
    const { run, send, poison, poisoned } = await rig();
    const publisher = await openTransport();
    await publisher.close();
    const handler = vi.fn(() => [output]);
    await run(handler, { publisher, middleware: [poison, quickRetry()] });
    await send('m');
    await expect.poll(() => poisoned[0]?.metadata.reason_poisoned).toContain('closed');
    expect(handler).toHaveBeenCalledTimes(3);
  });

  test.each([
    ['a lone message', output, {}, 'in an array'],
    ['a lone addressed message', { topic: 'out', message: output }, {}, 'in an array'],
    ['text', [output, 'text'], {}, 'must be a message'],
    ['an address with no topic', [output, { message: output }], {}, 'must be a message'],
    ['no publishTopic', [output], { publishTopic: undefined }, 'needs a publishTopic'],
  ])('with %s are poisoned, and none is sent', async (_, result, config, reason) => {
    const { run, send, poison, poisoned, outputs, acked } = await rig();
    await run(() => result, { ...config, middleware: [poison, quickRetry()] });
    await send('m');
    await acked(1);
    await expect
      .poll(() => poisoned[0]?.metadata.reason_poisoned, { timeout: 5000 })
      .toContain(reason);
    expect(outputs).toEqual([]);
  });
});
