import { Redis } from 'ioredis';
import { command, createMessage, query } from 'millrace';
import { connectRedis } from 'millrace/redis';
import { expect, onTestFinished } from 'vitest';
import { z } from 'zod';
import { startRedis } from '../../../scripts/brokers/redis.js';
import {
  closing,
  hold,
  scratchDir,
  testService,
  textOf,
  unique,
  until,
} from '../../support/helpers.js';

export const open = (options) => closing(connectRedis({ logger: false, ...options }));

/** Disconnects an ioredis client after the test. */
export function disconnecting(client) {
  onTestFinished(() => client.disconnect());
  return client.on('error', () => {});
}

/** A bare client, to see and change what is stored. */
export const bare = (url, options = {}) =>
  disconnecting(new Redis(url, { protocol: 2, ...options }));

/** A server for one test. */
export async function ownRedis(config) {
  const server = await startRedis(scratchDir(), config);
  onTestFinished(() => server.stop());
  return server;
}

export const messages = (...texts) => texts.map((text) => createMessage(String(text)));

export { hold };

/** Publishes singly and in a batch, then retries one message and acks them all. */
export async function expectRoundTrip(transport, topic = unique()) {
  const { deliveries, subscription } = await hold(transport, topic);
  await transport.publish(topic, messages('a'));
  await transport.publish(topic, messages('b', 'c'));
  await until(() => deliveries.length === 3);
  await deliveries[0].retry(1);
  await until(() => deliveries.length === 4);
  expect(deliveries.map(({ message, attempt }) => textOf(message) + attempt)).toEqual([
    'a1',
    'b1',
    'c1',
    'a2',
  ]);
  await Promise.all(deliveries.map((delivery) => delivery.ack()));
  await subscription.close();
}

/** Sends a message in each way that takes a script, handles them, and browses the kept one. */
export async function expectScriptedSends(transport, topic = unique()) {
  await transport.provision(topic, { keep: true });
  const { deliveries, subscription } = await hold(transport, topic, {
    group: 'scripted',
    from: 'latest',
  });
  const once = messages('unique');
  await transport.publish(topic, messages('direct'), { group: 'scripted' });
  await transport.publish(topic, messages('kept'));
  await transport.publish(topic, [...once, ...once], { unique: true });
  await transport.publish(topic, messages('delayed'), { delay: 1 });
  await expect
    .poll(() => deliveries.map(({ message }) => textOf(message)).sort())
    .toEqual(['delayed', 'direct', 'kept', 'unique']);
  await Promise.all(deliveries.map((delivery) => delivery.ack()));
  await subscription.close();
  const found = [];
  for await (const { message, remove } of transport.browse(topic)) {
    found.push(textOf(message));
    await remove();
  }
  expect(found).toEqual(['kept', 'unique', 'delayed']);
  await transport.removeGroup(topic, 'scripted');
}

/** Answers a command and a query, and stops. */
export async function expectReplies(transport) {
  const Double = command(unique(), z.number(), { reply: z.number() });
  const Negate = query(unique(), z.number(), { reply: z.number() });
  const app = testService({ transport });
  app.handle(Double, (number) => number * 2);
  app.handle(Negate, (number) => -number);
  await app.start();
  expect(await app.request(Double, 4)).toBe(8);
  expect(await app.request(Negate, 4)).toBe(-4);
  await app.stop();
}
