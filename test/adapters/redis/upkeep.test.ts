import { expect, test } from 'vitest';
import { redis } from '../../../scripts/brokers/redis.js';
import { describeInstalled, useServer } from '../../support/brokers.js';
import { collect, quiet, recordingLogger, textOf, unique, until } from '../../support/helpers.js';
import { bare, expectReplies, hold, messages, open, ownRedis } from './support.js';

describeInstalled(redis, 'redis upkeep', () => {
  const broker = useServer((dir) => redis.start(dir));
  const setUp = async (options = {}) => ({
    topic: unique(),
    client: bare(broker.url),
    transport: await open({ url: broker.url, lease: 200, ...options }),
  });
  const readAs = (client, topic, group, consumer, count) =>
    client.xreadgroup('GROUP', group, consumer, 'COUNT', count, 'STREAMS', topic, '>');
  const payloads = async (client, topic) =>
    (await client.xrange(topic, '-', '+')).map(([, fields]) => fields.at(-1)).join('');

  test('shouldClaim leaves an entry until it agrees, and does not block later ones', async () => {
    const asked = [];
    let verdict = () => false;
    const shouldClaim = async (entry) => {
      asked.push(entry);
      return entry.consumer === 'dead' || verdict();
    };
    const { topic, client, transport } = await setUp({ shouldClaim });
    await transport.provision(topic, { group: 'g' });
    await transport.publish(topic, messages('a', 'b'));
    const [[, [[entryId]]]] = await readAs(client, topic, 'g', 'slow', 1);
    await readAs(client, topic, 'g', 'dead', 1);
    const got = await collect(transport, topic, { group: 'g', prefetch: 1 });
    await until(() => got.length === 1);
    expect(asked[0]).toMatchObject({ topic, group: 'g', entryId, consumer: 'slow', deliveries: 1 });
    verdict = () => Promise.reject(new Error('undecided'));
    const before = asked.length;
    await until(() => asked.length > before + 2);
    expect(got.map(textOf)).toEqual(['b']);
    verdict = () => true;
    await expect.poll(() => got.map(textOf)).toEqual(['b', 'a']);
  });

  test('a silent consumer is removed only once it holds nothing', async () => {
    const options = { consumerTimeout: 1, shouldClaim: () => false };
    const { topic, client, transport } = await setUp(options);
    await transport.provision(topic, { group: 'g' });
    await transport.publish(topic, messages('a'));
    const [[, [[id]]]] = await readAs(client, topic, 'g', 'holding', 1);
    await client.xgroup('CREATECONSUMER', topic, 'g', 'empty');
    await hold(transport, topic);
    const names = async () => (await client.xinfo('CONSUMERS', topic, 'g')).map((each) => each[1]);
    await expect.poll(names).not.toContain('empty');
    expect(await names()).toContain('holding');
    await client.xack(topic, 'g', id);
    await expect.poll(names).not.toContain('holding');
  });

  test('trimming stops at the slowest group and at a pending entry', async () => {
    const { topic, client, transport } = await setUp({ retention: 0 });
    await transport.provision(topic, { group: 'slow' });
    await transport.publish(topic, messages(...'abcdef'));
    const got = await collect(transport, topic);
    await until(() => got.length >= 6);
    await quiet(500);
    expect(await payloads(client, topic)).toBe('abcdef');
    const [[, entries]] = await readAs(client, topic, 'slow', 'c', 4);
    const [a, b, c, d] = entries.map(([id]) => id);
    await client.xack(topic, 'slow', a, c, d);
    await expect.poll(() => payloads(client, topic)).toBe('bcdef');
    await client.xack(topic, 'slow', b);
    await expect.poll(() => payloads(client, topic)).toBe('def');
  });

  test('trimming keeps a waiting retry', async () => {
    const { topic, client, transport } = await setUp({ retention: 0 });
    await transport.publish(topic, messages(...'abcd'));
    await transport.subscribe(
      topic,
      (each) => (textOf(each.message) === 'b' ? each.retry(600_000) : each.ack()),
      { group: 'g' },
    );
    await expect.poll(() => payloads(client, topic)).toBe('bcd');
  });

  test('trimming keeps what is younger than the retention', async () => {
    const { topic, client, transport } = await setUp();
    await client.xadd(topic, `${Date.now() - 25 * 3_600_000}-0`, 'payload', 'a');
    await client.xadd(topic, `${Date.now() - 23 * 3_600_000}-0`, 'payload', 'b');
    await transport.publish(topic, messages('c'));
    await collect(transport, topic);
    await expect.poll(() => payloads(client, topic)).toBe('bc');
  });

  test('maxLength bounds its own topic only', async () => {
    const capped = unique();
    const { topic, client, transport } = await setUp({ maxLength: { [capped]: 100 } });
    for (const each of [capped, topic])
      await transport.publish(each, messages(...Array(1000).keys()));
    expect(await client.xlen(capped)).toBeGreaterThanOrEqual(100);
    expect(await client.xlen(capped)).toBeLessThanOrEqual(200);
    expect(await client.xlen(topic)).toBe(1000);
  });

  test.each(['before', 'after'])('an entry deleted %s its retry is reported', async (when) => {
    const logger = recordingLogger();
    const { topic, client, transport } = await setUp({ logger, lease: 20_000 });
    await transport.publish(topic, messages('a'));
    const [[id]] = await client.xrange(topic, '-', '+');
    const { deliveries } = await hold(transport, topic);
    await until(() => deliveries.length === 1);
    if (when === 'before') await client.xdel(topic, id);
    await deliveries[0].retry(600_000);
    if (when === 'after') {
      const retries = `millrace:retry:{${topic}}:g`;
      await client.xdel(topic, id);
      await client.zadd(retries, 0, ...(await client.zrange(retries, 0, -1)));
    }
    await expect.poll(() => logger.lines.flatMap(({ entryIds = [] }) => entryIds)).toEqual([id]);
  });

  test('a waiting retry survives the loss of the retry set', async () => {
    const { topic, client, transport } = await setUp();
    await transport.publish(topic, messages('a'));
    await transport.subscribe(topic, (each) => each.retry(600_000), { group: 'g' });
    const retries = `millrace:retry:{${topic}}:g`;
    await until(() => client.exists(retries));
    await transport.close();
    expect(await client.del(retries)).toBe(1);
    const got = await collect(await open({ url: broker.url, lease: 200 }), topic, { group: 'g' });
    await expect.poll(() => got.map(textOf)).toEqual(['a']);
  });

  test.each(['oldest', 'latest'])('a group from %s heals after FLUSHALL', async (from) => {
    const { topic, client, transport } = await setUp({ lease: 20_000 });
    const got = await collect(transport, topic, { group: 'g', from });
    await client.multi().flushall().script('FLUSH').xadd(topic, '*', 'payload', 'a').exec();
    await expect.poll(() => got.map(textOf)).toEqual(['a']);
  });

  test('nothing is left of a reply inbox or a query after stop', async () => {
    await expectReplies(broker.url);
    expect(await bare(broker.url).keys('millrace:*transient*')).toEqual([]);
  });

  test('an inbox expires by itself, and a reply to none creates nothing', async () => {
    const { topic, client, transport } = await setUp();
    const key = `millrace:transient:${topic}`;
    const { deliveries, subscription } = await hold(transport, topic, { transient: true });
    expect(await client.pttl(key)).toBeGreaterThan(0);
    await transport.publish(topic, messages('unsettled'), { transient: true });
    await until(() => deliveries.length > 0);
    await subscription.close();
    await transport.publish(topic, messages('late'), { transient: true });
    expect(await client.keys(`*${topic}*`)).toEqual([]);
  });

  test('a group can be joined and drained while Redis is out of memory', async () => {
    const { url } = await ownRedis();
    const transport = await open({ url, lease: 200, retention: 0 });
    const client = bare(url);
    await transport.provision('t', { group: 'g' });
    await transport.publish('t', messages(...'abc'));
    await client.config('SET', 'maxmemory', '1');
    await expect(transport.publish('t', messages('d'))).rejects.toThrow(/OOM/);
    await collect(transport, 't', { group: 'g' });
    await expect.poll(() => payloads(client, 't')).toBe('c');
  });
});
