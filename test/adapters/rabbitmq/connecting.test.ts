import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { command, createMessage, event, query } from 'millrace';
import { connectRabbitMQ } from 'millrace/rabbitmq';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { makeCertificates } from '../../../scripts/brokers/certificates.js';
import { rabbitmq, startRabbitMQ } from '../../../scripts/brokers/rabbitmq.js';
import { freePort } from '../../../scripts/brokers/server.js';
import { describeInstalled, useServer } from '../../support/brokers.js';
import { collect, testService, textOf, unique, until } from '../../support/helpers.js';
import { describeOutages } from './outages.js';
import {
  bareConnection,
  expectRoundTrip,
  failureOf,
  hold,
  messages,
  open,
  relay,
} from './support.js';

const PASSWORD = 'open/sesame%';
const IN_URL = encodeURIComponent(PASSWORD);
// Nothing listens here, so an option that slips through reaches no server.
const nowhere = `127.0.0.1:${await freePort()}`;
const url = `amqp://shop:${IN_URL}@${nowhere}`;
const connection = { createConfirmChannel() {}, on() {} };

test.each([
  [undefined, /must be an object/],
  [{}, /either url or connection/],
  [{ url, connection }, /either url or connection/],
  [{ url: url.replace('amqp', 'http') }, /must start with amqp:/],
  [{ url: 'amqp://' }, /needs a host/],
  [{ url: `${url}/${'v'.repeat(256)}` }, /virtual host must be/],
  [{ url: `${url}?heartbeat=30` }, /set lease/],
  [{ url: `${url}?lease=500` }, /lease must be from 2,000/],
  [{ url: `${url}?queueType=stream` }, /queueType must be/],
  [{ url, exchange: '' }, /exchange must be/],
  [{ url, tls: {} }, /amqps:/],
  [{ url, marshaler: {} }, /marshaler must be/],
  [{ connection: {} }, /a connection from amqplib/],
  [{ connection, lease: 5000 }, /lease cannot change your own/],
])('bad options are refused (%#)', async (options, problem) => {
  const error = await failureOf(connectRabbitMQ(options));
  expect(error).toMatchObject({ code: 'INVALID_CONFIG', message: expect.stringMatching(problem) });
  expect(inspect(error)).not.toContain('sesame');
});

/** A node with TLS, a small size limit, and in the virtual host `a/b` users with the rights that the docs give. */
async function startNode(dir) {
  const certificates = makeCertificates(dir);
  const tlsPort = await freePort();
  const all = { configure: '.*', write: '.*', read: '.*' };
  const shop = '^(millrace:|shop\\.)';
  const definitions = {
    vhosts: [{ name: '/' }, { name: 'a/b' }],
    users: [
      { name: 'guest', password: 'guest', tags: '' },
      { name: 'shop', password: PASSWORD, tags: '' },
      { name: 'deployer', password: PASSWORD, tags: '' },
    ],
    permissions: [
      { user: 'guest', vhost: '/', ...all },
      { user: 'guest', vhost: 'a/b', ...all },
      { user: 'deployer', vhost: 'a/b', configure: shop, write: shop, read: shop },
      {
        user: 'shop',
        vhost: 'a/b',
        configure: '^millrace:temporary:',
        write: shop,
        read: shop,
      },
    ],
  };
  writeFileSync(join(dir, 'definitions.json'), JSON.stringify(definitions));
  const node = await startRabbitMQ(dir, [
    `load_definitions = ${join(dir, 'definitions.json')}`,
    'max_message_size = 100000',
    `listeners.ssl.1 = 127.0.0.1:${tlsPort}`,
    `ssl_options.cacertfile = ${certificates.caFile}`,
    `ssl_options.certfile = ${certificates.certFile}`,
    `ssl_options.keyfile = ${certificates.keyFile}`,
    'ssl_options.verify = verify_peer',
    'ssl_options.fail_if_no_peer_cert = true',
  ]);
  return { ...node, tlsPort, certificates };
}

describeInstalled(rabbitmq, 'rabbitmq', () => {
  const node = useServer(startNode);
  const asShop = (path = '/a%2Fb', password = IN_URL) =>
    `amqp://shop:${password}@127.0.0.1:${node.port}${path}`;

  describe('connecting', () => {
    test.each([
      ['a wrong password', () => asShop('', `${IN_URL}!`), 'BROKER_REFUSED', /name and password/],
      ['a wrong virtual host', () => asShop('/none'), 'BROKER_REFUSED', /virtual host "none"/],
      ['a forbidden virtual host', () => asShop(''), 'BROKER_REFUSED', /virtual host "\/"/],
      ['a wrong port', () => url, 'BROKER_UNREACHABLE', /ECONNREFUSED/],
    ])('%s is a clear error from start()', async (_, address, code, cause) => {
      const app = testService({ transport: address() });
      app.on(event(unique(), z.number()), () => {});
      const error = await failureOf(app.start());
      expect(error).toMatchObject({ code, message: expect.stringMatching(cause) });
      expect(error.message).toContain('127.0.0.1:');
      expect(inspect(error, { depth: 9, showHidden: true })).not.toContain('sesame');
    });

    test('a port that never answers is an error at the timeout', async () => {
      const way = await relay(node.port);
      way.silence();
      await expect(open({ url: way.url, timeout: 300 })).rejects.toThrow(/no answer within 300 ms/);
    });

    test('TLS checks the server, and shows a client certificate', async () => {
      const { ca, certFile, keyFile } = node.certificates;
      const tls = { ca, cert: readFileSync(certFile), key: readFileSync(keyFile) };
      const url = `amqps://localhost:${node.tlsPort}`;
      await expectRoundTrip(await open({ url, tls }));
      await expect(open({ url, tls: { ...tls, ca: undefined } })).rejects.toThrow(/certificate/);
      await expect(open({ url, tls: { ca } })).rejects.toMatchObject({ name: 'TransportError' });
    });

    test('goes on to the next host, at first and later', async () => {
      const [first, second] = [await relay(node.port), await relay(node.port)];
      const transport = await open({ url: `amqp://${nowhere},${first.host},${second.host}` });
      const topic = unique();
      const received = await collect(transport, topic);
      first.stop();
      await transport.publish(topic, messages('moved'));
      await expect.poll(() => received.map(textOf)).toContain('moved');
    });

    test('your own connection is left open, with none of our channels or listeners', async () => {
      const [connection, topic] = [await bareConnection(node.url), unique()];
      const listeners = () => connection.eventNames().map((name) => connection.listeners(name));
      const before = listeners();
      const transport = await open({ connection });
      await expectRoundTrip(transport);
      await hold(transport, topic, { transient: true });
      await transport.close();
      expect(listeners()).toEqual(before);
      await expect.poll(async () => (await connection.createChannel()).ch).toBe(1);
      await expect.poll(() => node.control('list_queues', 'name')).not.toContain('temporary');
    });

    test("your own connection heals, if it has amqplib's recovery", async () => {
      const [way, topic] = [await relay(node.port), unique()];
      const transport = await open({
        connection: await bareConnection(way.url, { recovery: true }),
      });
      const received = await collect(transport, topic);
      way.cut();
      await transport.publish(topic, messages('healed'));
      await expect.poll(() => received.map(textOf)).toContain('healed');
    });
  });

  describe('a user with few rights', () => {
    test('runs events, delays, retries, commands, queries and a browse with provision: false', async () => {
      const Placed = event('shop.placed', z.number());
      const Double = command('shop.double', z.number(), { reply: z.number() });
      const Negate = query('shop.negate', z.number(), { reply: z.number() });
      const deployer = testService({
        name: 'shop',
        transport: asShop().replace('shop', 'deployer'),
      });
      const worker = testService({ name: 'shop', transport: asShop(), provision: false });
      const placed = [];
      for (const app of [deployer, worker]) {
        app.on(Placed, (n) => void placed.push(n));
        app.handle(Double, (n) => n * 2);
        app.handle(Negate, (n) => -n);
      }
      await deployer.provision();
      await worker.start();
      await worker.publish(Placed, 1);
      expect([await worker.request(Double, 4), await worker.request(Negate, 4)]).toEqual([8, -4]);
      await worker.publish(Placed, 2, { delay: 50 });
      await until(() => placed.length === 2);
      expect(await worker.poison.list()).toEqual([]);

      const url = `${node.url}/a%2Fb`;
      await (await open({ url })).provision('shop.raw', { group: 'g' });
      const login = { username: 'shop', password: PASSWORD };
      await expectRoundTrip(await open({ url, ...login, provision: false }), 'shop.raw');
    });

    test('is refused one topic, and the others go on', async () => {
      const admin = await open({ url: `${node.url}/a%2Fb` });
      await admin.provision('secret');
      const received = await collect(admin, 'shop.open');
      const transport = await open({ url: asShop() });
      const [refused] = await Promise.all([
        failureOf(transport.publish('secret', messages(1))),
        transport.publish('shop.open', messages(1, 2)),
      ]);
      expect(refused).toMatchObject({ code: 'BROKER_REFUSED' });
      expect(refused.message).toContain("exchange 'secret'");
      await expect(hold(transport, 'shop.new')).rejects.toMatchObject({ code: 'BROKER_REFUSED' });
      await expect.poll(() => received.map(textOf)).toEqual(['1', '2']);
    });
  });

  test("a message over the broker's own limit is refused, with the option to set", async () => {
    const large = createMessage(Buffer.alloc(100_001));
    const transport = await open({ url: node.url });
    await expect(transport.publish(unique(), large)).rejects.toThrow(/100000.*maxMessageBytes/);
    await expectRoundTrip(transport);
    const told = await open({ url: `${node.url}?maxMessageBytes=100000` });
    await expect(told.publish(unique(), large)).rejects.toThrow(/limit of 100000 bytes/);
  });

  describeOutages(node);
});
