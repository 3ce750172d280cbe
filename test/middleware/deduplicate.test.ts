import { createMessage } from 'millrace';
import { deduplicate, memoryDeduplicationStore } from 'millrace/middleware';
import { describe, expect, test, vi } from 'vitest';
import { fail, quickRetry, range, rig } from '../core/rig.js';
import { quiet } from '../support/helpers.js';

describe('deduplicate', () => {
  test('handles twins once per group, even when they arrive together', async () => {
    const { router, add, run, send, acked } = await rig();
    const groups = [];
    const handler = (_, { group }) => quiet(10).then(() => void groups.push(group));
    router.use(deduplicate({ key: ({ metadata }) => metadata.order }));
    add(handler, { name: 'other', group: 'other' });
    await run(handler);
    await send(...range(3).map(() => createMessage('', { metadata: { order: 'o-1' } })));
    await acked(6);
    expect(groups.sort()).toEqual(['g', 'other']);
  });

  const swallowing = (next) => (message, ctx) => next(message, ctx).catch(() => {});

  test.each([
    ['poisoned inside it', 'handler', ({ poison }) => [deduplicate(), poison]],
    ['poisoned outside it', 'handler', ({ poison }) => [poison, deduplicate()]],
    ['whose outputs failed', 'publish', ({ poison }) => [poison, deduplicate()]],
    ['whose failure was swallowed', 'handler', () => [swallowing, deduplicate()]],
  ])('does not remember a message %s', async (_, failing, chain) => {
    const t = await rig();
    const parts = { handler: vi.fn(() => [createMessage('')]), publish: vi.fn() };
    parts[failing].mockImplementationOnce(fail);
    await t.run(parts.handler, { publisher: { publish: parts.publish }, middleware: chain(t) });
    await t.send('m', 'm', 'm');
    await t.acked(3);
    expect(parts.handler).toHaveBeenCalledTimes(2);
  });

  test('lets a middleware around it call next again', async () => {
    const { run, send, acked } = await rig();
    const twice = (next) => (message, ctx) => next(message, ctx).catch(() => next(message, ctx));
    const handler = vi.fn().mockImplementationOnce(fail);
    await run(handler, { middleware: [twice, deduplicate()] });
    await send('m', 'm');
    await acked(2);
    expect(handler).toHaveBeenCalledTimes(2);
  });

  test('fails an attempt if the store cannot be read, but not if it cannot be written', async () => {
    const { run, send, acked } = await rig();
    const store = { has: vi.fn(() => false).mockImplementationOnce(fail), add: fail };
    const attempts = [];
    await run((_, { attempt }) => void attempts.push(attempt), {
      middleware: [quickRetry(), deduplicate({ store })],
    });
    await send('m');
    await acked(1);
    expect(attempts).toEqual([2]);
  });
});

test('the memory store keeps the latest keys, until their time is up', async () => {
  const store = memoryDeduplicationStore({ maxKeys: 2 });
  for (const key of 'abcde') store.add(key, 60_000);
  expect([...'ade'].map((key) => store.has(key))).toEqual([false, true, true]);
  store.add('brief', 5);
  await expect.poll(() => store.has('brief')).toBe(false);
});
