import { readFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { createMessage, event } from 'millrace';
import { deduplicate } from 'millrace/middleware';
import { connectRedis, redisDeduplicationStore } from 'millrace/redis';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { redis, startRedis } from '../../../scripts/brokers/redis.js';
import { freePort } from '../../../scripts/brokers/server.js';
import { describeInstalled, useServer } from '../../support/brokers.js';
import { collect, testRouter, testService, textOf, unique, until } from '../../support/helpers.js';
import {
  bare,
  expectReplies,
  expectRoundTrip,
  expectScriptedSends,
  hold,
  messages,
  open,
  ownRedis,
} from './support.js';

const PASSWORD = 'open-sesame';
const failureOf = (options) =>
  open(options).then(
    () => undefined,
    (error) => error,
  );
// Nothing listens here, so an option that slips through reaches no server.
const nowhere = `redis://127.0.0.1:${await freePort()}`;

test.each([
  [undefined, /must be an object/],
  [{}, /either url or client/],
  [{ url: nowhere.replace('redis', 'http') }, /must start with redis:/],
  [{ url: 'redis://' }, /needs a host/],
  [{ url: 'redis://127.0.0.1:70000' }, /each host/],
  [{ url: `${nowhere},127.0.0.1:1` }, /several hosts/],
  [{ url: `${nowhere}/orders` }, /database number/],
  [{ url: `${nowhere}/1?cluster=true` }, /database 0 only/],
  [{ url: `${nowhere}?cluster=true&sentinel=main` }, /both cluster and sentinel/],
  [{ url: `${nowhere}?sentinelPassword=${PASSWORD}` }, /need \?sentinel=/],
  [{ url: `${nowhere}?leese=1` }, /"leese" is not an option/],
  [{ url: `${nowhere}?lease=soon` }, /lease must be/],
  [{ url: `${nowhere}?cluster=true&keyPrefix=a{` }, /keyPrefix/],
  [{ url: `${nowhere}?cluster=true`, keyPrefix: '{}' }, /keyPrefix/],
  [{ url: nowhere, maxLength: 100 }, /maxLength must be/],
  [{ url: nowhere, marshaler: {} }, /marshaler must be/],
  [{ url: nowhere, clusterOptions: {} }, /cluster=true/],
  [{ client: {} }, /an ioredis client/],
])('%j is refused', async (options, problem) => {
  const error = await connectRedis(options).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'INVALID_CONFIG', message: expect.stringMatching(problem) });
  expect(inspect(error)).not.toContain(PASSWORD);
});

describeInstalled(redis, 'connecting to redis', () => {
  const server = useServer((dir) => startRedis(dir, [`requirepass ${PASSWORD}`]));
  const url = (path = '', login = `:${PASSWORD}@`) =>
    `redis://${login}127.0.0.1:${server.port}${path}`;

  test.each([
    [
      'a wrong password',
      () => url('', `:${PASSWORD}!@`),
      'BROKER_REFUSED',
      /user name and password/,
    ],
    ['no password', () => url('', ''), 'BROKER_REFUSED', /user name and password/],
    ['a wrong database', () => url('/99'), 'BROKER_REFUSED', /DB index/],
    [
      'a wrong port',
      () => nowhere.replace('//', `//:${PASSWORD}@`),
      'BROKER_UNREACHABLE',
      /ECONNREFUSED/,
    ],
    ['no cluster', () => url('?cluster=true'), 'BROKER_REFUSED', /cluster support disabled/],
    ['no password for a cluster', () => url('?cluster=true', ''), 'BROKER_REFUSED', /password/],
  ])('%s is a clear error', async (_, address, code, cause) => {
    const error = await failureOf({ url: address() });
    expect(error).toMatchObject({ code, message: expect.stringMatching(cause) });
    expect(error.message).toContain('127.0.0.1:');
    expect(inspect(error, { depth: 9, showHidden: true })).not.toContain(PASSWORD);
  });

  test("an undefined client option leaves the URL's value", async () => {
    const transport = await open({
      url: url('/1'),
      clientOptions: { password: undefined, db: undefined },
    });
    await transport.publish('t', messages('a'));
    expect(await bare(url('/1')).xlen('t')).toBe(1);
  });

  test('keyPrefix goes in front of every key', async () => {
    const transport = await open({ url: url('/2?keyPrefix=app:') });
    await hold(transport, 'inbox', { transient: true });
    await transport.publish('t', messages('a'));
    const { deliveries } = await hold(transport, 't');
    await until(() => deliveries.length > 0);
    await deliveries[0].retry(600_000);
    await transport.provision('u', { group: 'a b' });
    for (const options of [{ delay: 600_000 }, { unique: true }, { group: 'a b' }])
      await transport.publish('u', messages('b'), options);
    expect((await bare(url('/2')).keys('*')).sort()).toEqual([
      'app:millrace:delayed:1:{app:u}',
      'app:millrace:direct:1:{app:u}:a%20b',
      'app:millrace:retry:{app:t}:g',
      'app:millrace:retry:{app:u}:a%20b:app:millrace:direct:1:{app:u}:a%20b',
      'app:millrace:transient:inbox',
      'app:millrace:unique:1:{app:u}',
      'app:t',
      'app:u',
    ]);
  });

  test.each([
    { protocol: 2 },
    { protocol: 3 },
    { protocol: 3, replyMapping: 'resp3', stringNumbers: true, enableAutoPipelining: true },
  ])("the user's client with %j lends its settings and stays open", async (options) => {
    const topic = unique();
    const client = bare(url('/3'), { ...options, keyPrefix: 'own:' });
    const transport = await open({ client, keyPrefix: 'app:' });
    await expectRoundTrip(transport, topic);
    await transport.close();
    expect(Number(await client.xlen(`app:${topic}`))).toBe(3);
    expect(await bare(url('/3')).keys(`*${topic}`)).toEqual([`own:app:${topic}`]);
  });

  test('the documented permissions are enough', async () => {
    const docs = readFileSync(new URL('../../../docs/redis.md', import.meta.url), 'utf8');
    const rules = /ACL SETUSER millrace ([^`]+)/.exec(docs)[1].trim().split(/\s+/);
    const admin = bare(url());
    await admin.acl('SETUSER', 'millrace', ...rules);
    await admin.acl('LOG', 'RESET');
    const transport = await open({
      url: url('/4?keyPrefix=app:&lease=600&retention=0', 'millrace:secret@'),
    });
    await expectReplies(transport);
    await expectRoundTrip(transport, 't');
    await expectScriptedSends(transport);
    await hold(transport, 't', {});
    await hold(transport, 't');
    const client = bare(url('/4'));
    await expect.poll(() => client.xlen('app:t')).toBe(1);
    expect(await admin.acl('LOG')).toEqual([]);
  });

  test('an unknown command does not put the payload in the error', async () => {
    const transport = await open({ url: (await ownRedis(['rename-command XADD ""'])).url });
    const error = await transport
      .publish('t', createMessage('private', { id: 'i' }))
      .catch((thrown) => thrown);
    expect(error.message).toMatch(/unknown command/);
    expect(inspect(error)).not.toContain('private');
  });

  test('the deduplication store is shared, and forgets', async () => {
    const topic = unique();
    const client = bare(url('/5'), { protocol: 3, keyPrefix: 'own:' });
    const transport = await open({ url: url('/5') });
    const handled = [];
    const twin = createMessage('twin');
    for (const last of ['a', 'b']) {
      const router = testRouter();
      router.use(deduplicate({ store: redisDeduplicationStore(client) }));
      const handler = (message) => void handled.push(textOf(message));
      router.addHandler({
        name: 'h',
        subscriber: transport,
        topic,
        group: 'g',
        concurrency: 1,
        handler,
      });
      await router.start();
      await transport.publish(topic, [twin, ...messages(last)]);
      await until(() => handled.includes(last));
      await router.stop();
    }
    expect(handled.sort()).toEqual(['a', 'b', 'twin']);
    const store = redisDeduplicationStore(client);
    await store.add('brief', 0.5);
    await expect.poll(() => store.has('brief')).toBe(false);
    await store.add('long', 600_000);
    expect(await bare(url('/5')).pttl('own:millrace:dedup:1:long')).toBeGreaterThan(0);
  });

  test('the deduplication store has a deadline, and checks its client', async () => {
    const store = redisDeduplicationStore(bare(nowhere), { timeout: 20 });
    await expect(store.has('key')).rejects.toThrow(/no answer within 20 ms/);
    expect(() => redisDeduplicationStore(nowhere)).toThrow(/an ioredis client/);
  });

  test('health tells of an outage and of its end, with intake full too', async () => {
    const own = await ownRedis();
    const Counted = event(unique(), z.number());
    const app = testService({ transport: own.url });
    const handled = [];
    app.on(Counted, (count) => void handled.push(count));
    await app.start();
    const transport = await open({ url: own.url });
    await transport.publish('t', messages('a'));
    const full = await hold(transport, 't', { group: 'g', prefetch: 1 });
    const broadcast = await collect(transport, 't', {});
    await until(() => full.deliveries.length === 1);
    const states = () => [app.health().status, full.subscription.health().state];
    await own.stop();
    await expect.poll(states).toEqual(['degraded', 'reconnecting']);
    expect(full.subscription.health().error).toContain(`127.0.0.1:${own.port}`);
    await own.server.start();
    await expect.poll(states).toEqual(['up', 'live']);
    await app.publish(Counted, 1);
    await transport.publish('t', messages('b'));
    await expect.poll(() => [handled, broadcast.map(textOf)]).toEqual([[1], ['b']]);
  });
});
