import { ConfigError, createMessage, ValidationError } from 'millrace';
import { expect, test } from 'vitest';
import { redis } from '../../../scripts/brokers/redis.js';
import { describeInstalled, useServer } from '../../support/brokers.js';
import { collect, quiet, recordingLogger, textOf, unique, until } from '../../support/helpers.js';
import { bare, messages, open, ownRedis } from './support.js';

const delayedKey = (topic) => `millrace:delayed:1:{${topic}}`;

/** Leaves messages for others to move. */
async function delayAndLeave(options, topic, batch, delay) {
  const sender = await open(options);
  await sender.publish(topic, batch, { delay });
  await sender.close();
}

describeInstalled(redis, 'redis delays', () => {
  const broker = useServer((dir) => redis.start(dir));

  test('a sender moves its short delays, and a plain client sees none early', async () => {
    const [topic, client, transport] = [
      unique(),
      bare(broker.url),
      await open({ url: broker.url }),
    ];
    const sentAt = Date.now();
    await transport.publish(topic, messages('distant'), { delay: 600_000 });
    await transport.publish(topic, messages(400), { delay: 400 });
    await transport.publish(topic, messages(100), { delay: 100 });
    await expect.poll(() => client.xlen(topic)).toBe(2);
    for (const [id, fields] of await client.xrange(topic, '-', '+'))
      expect(Number.parseInt(id, 10)).toBeGreaterThanOrEqual(sentAt + Number(fields.at(-1)));
    expect(await client.zcard(delayedKey(topic))).toBe(1);
  });

  test('several movers move each message once, and in order', async () => {
    const topic = unique();
    const texts = [...Array(2500).keys()].map(String);
    const transports = await Promise.all([0, 1, 2].map(() => open({ url: broker.url })));
    await delayAndLeave({ url: broker.url }, topic, messages(...texts), 300);
    const seen = await Promise.all(
      transports.map((each) => collect(each, topic, { from: 'oldest' })),
    );
    await until(() => seen.every((got) => got.length >= texts.length));
    expect(seen[0].map(textOf)).toEqual(texts);
    expect(await bare(broker.url).xlen(topic)).toBe(texts.length);
    expect(await bare(broker.url).exists(delayedKey(topic))).toBe(0);
  });

  test('a delay survives a restart of Redis, and waits while memory is full', async () => {
    const own = await ownRedis();
    await delayAndLeave({ url: own.url }, 't', messages('a'), 300);
    await own.restart();
    const [client, logger] = [bare(own.url), recordingLogger()];
    expect(await client.zcard(delayedKey('t'))).toBe(1);
    await client.config('SET', 'maxmemory', '1');
    const got = await collect(await open({ url: own.url, logger }), 't', {});
    await until(() => logger.lines.some(({ err }) => /OOM/.test(err?.message)));
    await client.config('SET', 'maxmemory', '0');
    await expect.poll(() => got.map(textOf)).toEqual(['a']);
  });

  test('a mover that fails warns, and stops neither its subscription nor other topics', async () => {
    const [topic, other, logger] = [unique(), unique(), recordingLogger()];
    await bare(broker.url).set(delayedKey(topic), 'of the wrong type');
    const transport = await open({ url: broker.url, logger });
    const got = await Promise.all([topic, other].map((each) => collect(transport, each)));
    await until(() => logger.lines.length > 0);
    await transport.publish(topic, messages('a'));
    await transport.publish(other, messages('b'), { delay: 1 });
    await expect.poll(() => got.flat().map(textOf)).toEqual(['a', 'b']);
    expect(logger.lines).toMatchObject([{ level: 'warn', topic }]);
  });

  test("the sender's marshaler and maxLength hold, whoever moves", async () => {
    const [topic, client] = [unique(), bare(broker.url)];
    const marshaler = { marshal: ({ id, payload }) => ({ id, body: payload }), unmarshal() {} };
    const last = createMessage(Buffer.from([0, 255, 0xc1]), { id: 'last' });
    const options = { url: broker.url, marshaler, maxLength: { [topic]: 100 } };
    await delayAndLeave(options, topic, [...messages(...Array(999).keys()), last], 200);
    await collect(await open({ url: broker.url }), topic, {});
    await expect.poll(() => client.exists(delayedKey(topic))).toBe(0);
    const entries = await client.xrangeBuffer(topic, '-', '+');
    expect(entries.length).toBeLessThanOrEqual(200);
    expect(entries.at(-1)[1]).toEqual(
      ['id', 'last', 'body', last.payload].map((each) => Buffer.from(each)),
    );
  });

  test('an entry is refused if it has more fields than a script can move', async () => {
    const [topic, client] = [unique(), bare(broker.url)];
    const marshal = (message) =>
      Object.fromEntries(
        Array.from({ length: Number(textOf(message)) }, (_, at) => [`f${at}`, '']),
      );
    const transport = await open({ url: broker.url, marshaler: { marshal, unmarshal() {} } });
    await transport.provision(topic, { group: 'g' });
    for (const options of [{ delay: 1 }, { unique: true }, { group: 'g' }]) {
      await expect(transport.publish(topic, messages(3001), options)).rejects.toThrow(
        ValidationError,
      );
      await transport.publish(topic, messages(3000), options);
    }
    await expect.poll(() => client.xlen(topic)).toBe(2);
  });

  test('with provision: false, neither a sender nor a mover makes the stream', async () => {
    const [topic, client] = [unique(), bare(broker.url)];
    const transport = await open({ url: broker.url, provision: false });
    for (const options of [{ delay: 1 }, { unique: true }])
      await expect(transport.publish(topic, messages('a'), options)).rejects.toThrow(ConfigError);
    await delayAndLeave({ url: broker.url }, topic, messages('b'), 100);
    const got = await collect(transport, topic, {});
    await quiet(1200);
    expect(await client.keys(`*${topic}*`)).toEqual([delayedKey(topic)]);
    await transport.provision(topic);
    await expect.poll(() => got.map(textOf)).toEqual(['b']);
  });

  test('a unique id is forgotten after its window, and not marked by a failed publish', async () => {
    const [topic, client, transport] = [
      unique(),
      bare(broker.url),
      await open({ url: broker.url }),
    ];
    const key = `millrace:unique:1:{${topic}}`;
    const send = (id) => transport.publish(topic, createMessage('', { id }), { unique: true });
    await client.set(topic, 'of the wrong type');
    await expect(send('a')).rejects.toThrow(/WRONGTYPE/);
    await client.del(topic);
    const sentAt = Date.now();
    for (const id of 'aba') await send(id);
    expect(await client.xlen(topic)).toBe(2);
    expect(Number(await client.zscore(key, 'a'))).toBeGreaterThanOrEqual(sentAt + 120_000);
    expect(await client.pttl(key)).toBeGreaterThan(0);
    await client.zadd(key, 1, 'a', 1, 'b');
    await send('a');
    expect([await client.xlen(topic), await client.zrange(key, 0, -1)]).toEqual([3, ['a']]);
  });
});
