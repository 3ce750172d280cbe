import { getEventListeners } from 'node:events';
import {
  ClosedError,
  CommandFailedError,
  command,
  createMessage,
  json,
  query,
  RejectedError,
  ReplyTimeoutError,
  ValidationError,
} from 'millrace';
import { expect, test, vi } from 'vitest';
import { z } from 'zod';
import { collect, gate, openTransport, poisonOf, testService, until } from '../support/helpers.js';

const Double = command('double', z.number(), { reply: z.number() });
const Read = query('read', z.number(), { reply: z.number() });

async function setUp(contract, work, options) {
  const transport = await openTransport();
  const app = testService({ transport });
  const handler = vi.fn(work);
  app.handle(contract, handler, options);
  await app.start();
  return { transport, app, handler };
}

test('all requests share one reply subscription', async () => {
  const { transport, app } = await setUp(Double, (n) => n * 2);
  const subscribe = vi.spyOn(transport, 'subscribe');
  expect(await Promise.all([1, 2].map((n) => app.request(Double, n)))).toEqual([2, 4]);
  expect(await app.request(Double, 3)).toBe(6);
  expect(subscribe).toHaveBeenCalledOnce();
});

test('a signal ends the wait, and one that has aborted sends nothing', async () => {
  const { open, opened } = gate();
  const { app, handler } = await setUp(Double, (n) => opened.then(() => n));
  const reason = new Error('gone');
  await expect(app.request(Double, 1, { signal: AbortSignal.abort(reason) })).rejects.toBe(reason);
  const controller = new AbortController();
  const waiting = app.request(Double, 2, { signal: controller.signal });
  await until(() => handler.mock.calls.length > 0);
  controller.abort(reason);
  await expect(waiting).rejects.toBe(reason);
  open();
  expect(handler.mock.calls.map(([n]) => n)).toEqual([2]);
});

test('a finished or refused request leaves no listener on its signal', async () => {
  const { app } = await setUp(Double, (n) => n);
  const { signal } = new AbortController();
  await app.request(Double, 1, { signal });
  await expect(app.request(Double, 'one', { signal })).rejects.toThrow(ValidationError);
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

test('a command with no reply resolves to undefined', async () => {
  const Plain = command('plain', json());
  const { app, handler } = await setUp(Plain, () => 'ignored');
  expect(await app.request(Plain, 1)).toBeUndefined();
  expect(handler).toHaveBeenCalledOnce();
});

test('an invalid reply fails the caller and poisons the command, without a retry', async () => {
  const { transport, app, handler } = await setUp(Double, () => 'two');
  const poisoned = await poisonOf(transport, app);
  await expect(app.request(Double, 1)).rejects.toThrow('Invalid reply to "double"');
  await until(() => poisoned.length === 1);
  expect(handler).toHaveBeenCalledOnce();
});

test('a reply too large for the broker does not run the handler again', async () => {
  const Large = command('large', json(), { reply: json() });
  const { transport, app, handler } = await setUp(Large, () => 'x'.repeat(9000));
  transport.capabilities = { ...transport.capabilities, maxMessageBytes: 8000 };
  await expect(app.request(Large, 1)).rejects.toThrow('limit of 8000 bytes');
  expect(handler).toHaveBeenCalledOnce();
});

test("a reply that fails the caller's schema is a CommandFailedError", async () => {
  const { app } = await setUp(command('double', json(), { reply: json() }), () => 'two');
  await expect(app.request(Double, 1)).rejects.toThrow(CommandFailedError);
});

test('a reply_to that is no reply topic gets nothing, and the command is handled', async () => {
  const { transport, app, handler } = await setUp(Double, (n) => n);
  const metadata = { _watermill_requestreply_op_id: 'op', reply_to: 'payments' };
  const publish = vi.spyOn(transport, 'publish');
  await transport.publish('double', createMessage('1', { metadata }));
  await until(() => handler.mock.calls.length === 1);
  await app.stop();
  expect(publish.mock.calls.map(([topic]) => topic)).toEqual(['double']);
});

test("forwarded metadata does not carry the caller's address", async () => {
  const Next = command('next', json());
  const { transport, app } = await setUp(Double, (n, ctx) => {
    ctx.emit(Next, n, { metadata: ctx.message.metadata });
    return n;
  });
  const forwarded = await collect(transport, 'next');
  await app.request(Double, 1, { metadata: { tenant: 't' } });
  await expect.poll(() => forwarded[0]?.metadata).toMatchObject({ tenant: 't', name: 'next' });
  expect(forwarded[0].metadata.reply_to).toBeUndefined();
});

test('a handler can make a request, whose context and rejection pass through', async () => {
  const { app, handler } = await setUp(Read, (n) => {
    if (n < 0) throw new RejectedError('NEGATIVE');
    return n + 1;
  });
  app.handle(Double, async (n) => 2 * (await app.request(Read, n)));
  expect(await app.request(Double, 1, { id: 'outer' })).toBe(4);
  expect(handler.mock.calls[0][1].correlationId).toBe('outer');
  await expect(app.request(Double, -1)).rejects.toMatchObject({ code: 'NEGATIVE' });
});

test('stopping fails the requests that wait, and those that follow', async () => {
  const app = testService();
  const waiting = expect(app.request(Double, 1)).rejects.toThrow(ClosedError);
  await app.stop();
  await waiting;
  await expect(app.request(Double, 1)).rejects.toThrow(ClosedError);
});

test('a request that the service itself is handling is answered across a stop', async () => {
  const { open, opened } = gate();
  const { app, handler } = await setUp(Double, (n) => opened.then(() => n * 2));
  const waiting = app.request(Double, 1);
  await until(() => handler.mock.calls.length === 1);
  const stopping = app.stop();
  open();
  expect(await waiting).toBe(2);
  await stopping;
});

test('a query whose caller has given up is dropped', async () => {
  const { open, opened } = gate();
  const { app, handler } = await setUp(Read, (n) => opened.then(() => n), { concurrency: 1 });
  const first = app.request(Read, 1);
  await until(() => handler.mock.calls.length === 1);
  await expect(app.request(Read, 2, { timeout: 20 })).rejects.toThrow(ReplyTimeoutError);
  const givenUpAt = Date.now();
  await until(() => Date.now() > givenUpAt + 1);
  open();
  expect(await Promise.all([first, app.request(Read, 3)])).toEqual([1, 3]);
  expect(handler.mock.calls.map(([n]) => n)).toEqual([1, 3]);
});
