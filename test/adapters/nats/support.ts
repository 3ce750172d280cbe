import { once } from 'node:events';
import { connect as connectSocket, createServer } from 'node:net';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect, headers } from '@nats-io/transport-node';
import { command, createMessage, query } from 'millrace';
import { connectNats } from 'millrace/nats';
import { expect, onTestFinished } from 'vitest';
import { z } from 'zod';
import { startNats } from '../../../scripts/brokers/nats.js';
import {
  closing,
  hold,
  scratchDir,
  testService,
  textOf,
  unique,
  until,
} from '../../support/helpers.js';

export const LEDGER = 'MILLRACE_ATTEMPTS_V1';

export const open = (options) => closing(connectNats({ logger: false, ...options }));

/** A bare client, to see and change what is stored. */
export async function bare(url, options = {}) {
  const servers = url.replace(/^nats:\/\/|\?.*/g, '').split(',');
  const nc = await connect({
    servers,
    maxReconnectAttempts: -1,
    reconnectTimeWait: 50,
    ...options,
  });
  onTestFinished(() => nc.close());
  const jsm = await jetstreamManager(nc, { checkAPI: false });
  return { nc, jsm, js: jsm.jetstream() };
}

/** A server for one test. */
export async function ownNats(config = [], jetstream = '') {
  const server = await startNats(scratchDir(), config, jetstream);
  onTestFinished(() => server.stop());
  return server;
}

/** Stands between a client and its server, and can drop what passes or cut the line. */
export async function relayTo(url) {
  const sockets = new Set();
  const relay = {
    url: '',
    /** Whether a chunk from the client, or from the server, is dropped. */
    dropsSent: (_text) => false,
    dropsReceived: (_text) => false,
    cut: () => {
      for (const socket of sockets) socket.destroy();
    },
  };
  const server = createServer((client) => {
    const upstream = connectSocket(Number(new URL(url).port), '127.0.0.1');
    for (const [from, to, rule] of [
      [client, upstream, 'dropsSent'],
      [upstream, client, 'dropsReceived'],
    ]) {
      sockets.add(from.setNoDelay());
      from.on('data', (chunk) => relay[rule](chunk.toString('latin1')) || to.write(chunk));
      from.on('error', () => {}).on('close', () => to.destroy());
    }
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    server.close();
    relay.cut();
  });
  relay.url = `nats://127.0.0.1:${server.address().port}`;
  return relay;
}

export const messages = (...texts) => texts.map((text) => createMessage(String(text)));

export const textsOf = (deliveries) => deliveries.map(({ message }) => textOf(message));

export const failureOf = (work) =>
  work.then(
    () => expect.unreachable('It did not fail'),
    (error) => error,
  );

export function headersOf(...pairs) {
  const made = headers();
  for (const [name, value] of pairs) made.append(name, value);
  return made;
}

export { hold };

/** Publishes singly and in a batch, then retries one message and acks them all. */
export async function expectRoundTrip(transport, topic = unique()) {
  const { deliveries, subscription } = await hold(transport, topic);
  await transport.publish(topic, messages('a'));
  await transport.publish(topic, messages('b', 'c'));
  await until(() => deliveries.length === 3);
  await deliveries[0].retry(1, 5);
  await until(() => deliveries.length === 4);
  expect(deliveries.map(({ message, attempt }) => textOf(message) + attempt)).toEqual([
    'a1',
    'b1',
    'c1',
    'a5',
  ]);
  await Promise.all(deliveries.map((delivery) => delivery.ack()));
  await subscription.close();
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
