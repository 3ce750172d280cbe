import { command, createMessage, event, UnprocessableError } from 'millrace';
import { expect, test, vi } from 'vitest';
import { z } from 'zod';
import { openTransport, testService, until } from '../support/helpers.js';

const Tick = event('tick', z.string());

test("a broadcast handler's poison entry is kept when it cannot be requeued", async () => {
  const app = testService();
  app.on(Tick, () => Promise.reject(new UnprocessableError()), { group: false });
  await app.start();
  await app.publish(Tick, '');
  const { id } = await until(async () => (await app.poison.list())[0]);

  await expect(app.poison.requeue([id])).rejects.toThrow(/names no group to go back to/);
  await expect(app.poison.requeue([{ id }])).rejects.toThrow(/ids must be/);
  expect(await app.poison.list()).toHaveLength(1);
});

test('an entry stays when its group is gone', async () => {
  const transport = await openTransport();
  const app = testService({ transport, name: 'shop' });
  const handler = app.on(Tick, () => Promise.reject(new UnprocessableError()));
  await app.start();
  await app.publish(Tick, '');
  const { id } = await until(async () => (await app.poison.list())[0]);
  await handler.stop();
  await transport.removeGroup('tick', 'shop.tick');

  await expect(app.poison.requeue(id)).rejects.toThrow('it has no group "shop.tick"');
  expect(await app.poison.list()).toHaveLength(1);
});

test('a requeued request is a plain command, and two calls requeue it once', async () => {
  const Work = command('work', z.string());
  const app = testService();
  const handler = vi.fn().mockRejectedValueOnce(new UnprocessableError());
  app.handle(Work, handler);
  await app.start();
  await expect(app.request(Work, '')).rejects.toThrow('failed');
  const [{ id }] = await app.poison.list();

  expect(await Promise.all([app.poison.requeue(id), app.poison.requeue(id)])).toEqual([[id], []]);

  const [, ctx] = await until(() => handler.mock.calls[1]);
  expect([ctx.deadline, ctx.message.metadata.reply_to]).toEqual([undefined, undefined]);
});

test("lists and discards Watermill's entries", async () => {
  const transport = await openTransport();
  const app = testService({ transport, name: 'shop' });
  const metadata = { reason_poisoned: 'No', topic_poisoned: 'tick', handler_poisoned: 'go' };
  await transport.provision('shop.poison', { keep: true });
  await transport.publish('shop.poison', createMessage('', { metadata }));

  const entries = await app.poison.list();
  expect(entries).toMatchObject([{ reason: 'No', topic: 'tick', handler: 'go', attempts: 0 }]);
  await app.poison.discard(entries[0].id);
  expect(await app.poison.list()).toEqual([]);
});

test('metadata that a handler passes on does not mark its output as requeued', async () => {
  const Tock = event('tock', z.string());
  const app = testService();
  const forward = vi.fn((data, ctx) => ctx.emit(Tock, data, { metadata: ctx.message.metadata }));
  app.on(Tick, forward.mockRejectedValueOnce(new UnprocessableError()));
  const seen = [];
  app.on(Tock, (_, ctx) => seen.push(ctx.message.metadata));
  await app.start();
  await app.publish(Tick, '');
  await app.poison.requeue((await until(async () => (await app.poison.list())[0])).id);

  expect(await until(() => seen[0])).not.toHaveProperty('_millrace_requeued');
});
