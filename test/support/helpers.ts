import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { connect, createService, Router } from 'millrace';
import { onTestFinished, vi } from 'vitest';

export const unique = (prefix = 't') => `${prefix}-${randomUUID().slice(0, 8)}`;

export const textOf = (message) => Buffer.from(message.payload).toString();

/** Waits until the condition holds. */
export const until = (condition, timeout = 45_000) =>
  vi.waitUntil(condition, { timeout, interval: 5 });

/** Gives something that must not happen the time to. */
export const quiet = (duration = 150) => setTimeout(duration);

/** A promise that the test opens. */
export function gate() {
  let open = () => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

/** A logger that keeps its lines. */
export function recordingLogger(lines = [], bound = {}) {
  const method = (level) => (fields, msg) =>
    lines.push({
      level,
      ...bound,
      ...(typeof fields === 'string' ? { msg: fields } : { ...fields, msg }),
    });
  return {
    lines,
    debug: method('debug'),
    info: method('info'),
    warn: method('warn'),
    error: method('error'),
    child: (fields) => recordingLogger(lines, { ...bound, ...fields }),
  };
}

/** A folder that is removed after the test. */
export function scratchDir() {
  const dir = mkdtempSync(join(tmpdir(), 'millrace-'));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

/** Closes a transport after the test. */
export async function closing(opening) {
  const transport = await opening;
  onTestFinished(() => transport.close());
  return transport;
}

export const openTransport = (url = 'memory:') => closing(connect(url, { logger: false }));

/** A silent service with short waits, stopped after the test. */
export function testService(options = {}) {
  const app = createService({
    name: unique('service'),
    transport: 'memory:',
    logger: false,
    shutdownTimeout: 5000,
    ...(options.middleware === undefined && { retry: { minDelay: 1, maxDelay: 5 } }),
    ...options,
  });
  onTestFinished(() => app.stop());
  return app;
}

/** A silent router, stopped after the test. */
export function testRouter(options = {}) {
  const router = new Router({ logger: false, shutdownTimeout: 2000, ...options });
  onTestFinished(() => router.stop());
  return router;
}

/** Subscribes and acks, and gives the growing list of messages. */
export async function collect(transport, topic, options = { group: 'observer' }) {
  const messages = [];
  await transport.subscribe(
    topic,
    (delivery) => {
      messages.push(delivery.message);
      delivery.ack();
    },
    options,
  );
  return messages;
}

/** The messages that a service poisons, read through the group that keeps them on every broker. */
export const poisonOf = (transport, app) =>
  collect(transport, `${app.name}.poison`, { group: `${app.name}.poison` });

/** All the values of an async iterable. */
export async function drain(iterable) {
  const values = [];
  for await (const value of iterable) values.push(value);
  return values;
}

/** Subscribes without settling, and gives the growing list of deliveries. */
export async function hold(transport, topic, options = { group: 'g' }) {
  const deliveries = [];
  const subscription = await transport.subscribe(topic, (each) => deliveries.push(each), options);
  return { deliveries, subscription };
}
