import { ConfigError } from 'millrace';
import { expect, test } from 'vitest';
import { redis } from '../../../scripts/brokers/redis.js';
import { describeInstalled, useServer } from '../../support/brokers.js';
import { collect, quiet, textOf, unique, until } from '../../support/helpers.js';
import { bare, hold, messages, open } from './support.js';

describeInstalled(redis, 'redis kept topics and messages for one group', () => {
  const broker = useServer((dir) => redis.start(dir));
  const setUp = async (options = {}, topic = unique()) => ({
    topic,
    client: bare(broker.url),
    transport: await open({ url: broker.url, ...options }),
  });
  const directKey = (topic) => `millrace:direct:1:{${topic}}:g`;

  test('neither retention nor maxLength trims a kept topic, even one that was deleted', async () => {
    const topic = unique();
    const options = { lease: 100, retention: 0, maxLength: { [topic]: 1 } };
    const { client, transport } = await setUp(options, topic);
    await transport.provision(topic, { keep: true });
    await client.del(topic);
    await transport.publish(topic, messages(...Array(300).keys()));
    await transport.publish(topic, messages('late'), { delay: 1 });
    const got = await collect(transport, topic);
    await until(() => got.length > 300);
    await quiet(400);
    expect(await client.xlen(topic)).toBe(301);
  });

  test('with provision: false, a kept topic that is missing fails the publish', async () => {
    const { topic, client, transport } = await setUp({ provision: false });
    await expect(transport.provision(topic, { keep: true, onDemand: true })).rejects.toThrow(
      ConfigError,
    );
    await transport.provision(topic, { keep: true });
    await transport.publish(topic, messages('a'));
    await client.del(topic);
    await expect(transport.publish(topic, messages('b'))).rejects.toThrow(/millrace:kept/);
    expect(await client.exists(topic)).toBe(0);
  });

  test('browsers that publish as they go each see what was there, unreadable or not', async () => {
    const { topic, client, transport } = await setUp();
    const texts = [...Array(127).keys()].map(String);
    await transport.provision(topic, { keep: true });
    await transport.publish(topic, messages(...texts));
    await client.xadd(topic, '*', 'metadata', '{broken', 'payload', 'salvaged');
    const browse = async () => {
      const found = [];
      for await (const { message } of transport.browse(topic)) {
        if (found.push(textOf(message)) % 50 === 1) await transport.publish(topic, message);
      }
      return found;
    };
    const all = [...texts, 'salvaged'];
    expect(await Promise.all([browse(), browse()])).toEqual([all, all]);
  });

  test('a message for one group keeps its lease, and is deleted once acked', async () => {
    const { topic, client, transport } = await setUp({ lease: 600 });
    await transport.provision(topic, { group: 'g' });
    await transport.publish(topic, messages('a'), { group: 'g' });
    const first = await hold(transport, topic);
    await until(() => first.deliveries.length === 1);
    const second = await hold(transport, topic);
    await quiet(1000);
    expect(second.deliveries).toEqual([]);
    await first.subscription.close();
    await until(() => second.deliveries.length === 1);
    expect(second.deliveries[0]).toMatchObject({ attempt: 1, abandoned: false });
    await second.deliveries[0].ack();
    expect([await client.xlen(topic), await client.xlen(directKey(topic))]).toEqual([0, 0]);
    expect(await client.xinfo('CONSUMERS', directKey(topic), 'g')).toEqual([]);
  });

  test('a subscription heals when Redis is flushed with a message for its group in hand', async () => {
    const { topic, client, transport } = await setUp({ lease: 300 });
    const { deliveries } = await hold(transport, topic);
    await transport.publish(topic, messages('a'), { group: 'g' });
    await until(() => deliveries.length === 1);
    await client.flushall();
    await transport.publish(topic, messages('b'));
    await until(() => deliveries.length === 2);
    await quiet(600);
    expect(deliveries.map(({ active }) => active)).toEqual([true, true]);
  });

  test.each(['resetGroup', 'removeGroup'])(
    '%s drops the messages for the group',
    async (method) => {
      const { topic, client, transport } = await setUp();
      const send = () => transport.publish(topic, messages('a'), { group: 'g' });
      await expect(send()).rejects.toThrow(/no group "g"/);
      expect(await client.keys(`*${topic}*`)).toEqual([]);
      await transport.provision(topic, { group: 'g' });
      await send();
      await transport[method](topic, 'g', 'oldest');
      expect(await client.keys(`*${topic}*`)).toEqual([topic]);
    },
  );
});
