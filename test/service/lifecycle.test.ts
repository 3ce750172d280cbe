import { ClosedError, connect, event, json } from 'millrace';
import { expect, test, vi } from 'vitest';
import { collect, gate, openTransport, testService, until } from '../support/helpers.js';
import { runScript } from '../support/processes.js';

const Ping = event('ping', json());
const Pong = event('pong', json());

test('connects on first use, and closes only a transport that it opened', async () => {
  const [lent, owned] = [await openTransport(), await openTransport()];
  const opener = vi.fn(() => owned);
  const apps = [testService({ transport: lent }), testService({ transport: opener })];
  expect(opener).not.toHaveBeenCalled();
  for (const app of apps) {
    await app.publish(Ping, 1);
    await app[Symbol.asyncDispose]();
    await expect(app.publish(Ping, 1)).rejects.toThrow(ClosedError);
    await expect(app.start()).rejects.toThrow(ClosedError);
  }
  await lent.provision('ping');
  await expect(owned.provision('ping')).rejects.toThrow(ClosedError);
});

test('a running handler can still publish while the service stops', async () => {
  const transport = await openTransport();
  const pongs = await collect(transport, 'pong');
  const app = testService({ transport });
  const { open, opened } = gate();
  app.on(Ping, async (n, ctx) => {
    await opened;
    await app.publish(Pong, n);
    ctx.emit(Pong, n);
  });
  await app.start();
  await app.publish(Ping, 1);
  await until(() => app.health().handlers[0].running === 1);
  const stopping = app.stop();
  open();
  await stopping;
  await expect.poll(() => pongs).toHaveLength(2);
});

test('start() can be retried after connecting or subscribing has failed', async () => {
  const transport = await connect('memory:', { logger: false });
  vi.spyOn(transport, 'subscribe').mockRejectedValueOnce(new Error('refused'));
  const opener = vi.fn(async () => transport).mockRejectedValueOnce(new Error('unreachable'));
  const app = testService({ transport: opener });
  const seen = [];
  app.on(Ping, (n) => seen.push(n));
  await expect(app.start()).rejects.toThrow('unreachable');
  await expect(app.start()).rejects.toThrow('refused');
  expect(app.health().status).toBe('down');
  await app.start();
  await app.publish(Ping, 1);
  await expect.poll(() => seen).toEqual([1]);
});

test('health is down, up, degraded by a handler that cannot subscribe, and down', async () => {
  const transport = await openTransport();
  const app = testService({ transport, name: 'shop' });
  app.on(Ping, () => {});
  expect(app.health().status).toBe('down');
  await app.start();
  expect(app.health()).toMatchObject({
    status: 'up',
    handlers: [{ group: 'shop.ping', subscriptions: [{ topic: 'ping', state: 'live' }] }],
  });
  vi.spyOn(transport, 'subscribe').mockRejectedValueOnce(new Error('refused'));
  await expect(app.on(Pong, () => {}).ready).rejects.toThrow('refused');
  expect(app.health().status).toBe('degraded');
  await app.stop();
  expect(app.health().status).toBe('down');
});

test('run() ends with stop() or a failed start, and leaves no signal listener', async () => {
  const before = process.listenerCount('SIGTERM');
  const app = testService();
  const running = app.run();
  await until(() => app.health().status === 'up');
  await app.stop();
  await running;
  const broken = testService({ transport: () => Promise.reject(new Error('unreachable')) });
  await expect(broken.run()).rejects.toThrow('unreachable');
  expect(process.listenerCount('SIGTERM')).toBe(before);
});

test.each(['SIGTERM', 'SIGINT'])('run() drains on %s, and the process exits', async (signal) => {
  const child = runScript('test/fixtures/runner.ts', { args: [signal] });
  await child.printed(/working/);
  expect(await child.kill(signal)).toBe(0);
  expect(child.lines).toEqual(['working', 'finished', 'down']);
  expect(child.errors).toEqual([]);
});
